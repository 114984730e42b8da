"""Following changes, quickly and slowly."""

import asyncio

import pytest
from conftest import first

import bifrost
from bifrost import Added, Changed, Removed, Set, Snapshot


async def test_a_subscriber_hears_of_its_place_alone(site):
    async with site.granted("watcher --place lab") as agent, agent.subscribe() as events:
        assert events.graph == await agent.graph()
        for words in (
            "enter ada --at vault",
            "set safe level=1",
            "enter ada --at lab",
            "enter ada --at bench",
            "enter ada --at vault",
            "enter visitor --at lab",
        ):
            site.says(*words.split())
        heard = [await anext(events) for _ in range(5)]
        assert [(type(event), event.node.path) for event in heard] == [
            (Added, "london/lab/ada"),
            (Changed, "london/lab/bench/ada"),
            (Removed, "london/lab/bench/ada"),
            (Added, "london/lab/visitor"),
            (Changed, "london/lab/mic"),
        ]
        assert (heard[-1].before["live"], heard[-1].node["live"]) == (True, False)
        assert events.graph == await agent.graph()


async def test_a_stalled_subscriber_holds_nothing_up_and_catches_up(site):
    async with (
        site.operator() as operator,
        site.granted("slow") as slow,
        slow.subscribe() as stalled,
        operator.subscribe() as quick,
    ):
        # Many times what the agent keeps for a subscriber. None of these would return if it waited for one.
        for burst in range(10):
            await operator.edit(*(Set("mic", "level", 500 * burst + n) for n in range(1, 501)))
            assert (await first(quick, Changed)).node["level"] == 500 * (burst + 1)
        with pytest.warns(bifrost.VisitorWarning):
            await operator.enter("visitor", "lab")
        assert (await operator.node("mic"))["live"] is False

        snapshot = await anext(stalled)
        assert isinstance(snapshot, Snapshot) and snapshot.missed
        assert stalled.graph == snapshot.graph == await slow.graph()
        await operator.leave("visitor")
        assert (await first(stalled, Removed)).node.name == "visitor"


async def test_a_restored_backup_comes_as_a_snapshot(site):
    (site.folder / "backup").write_text(site.says("backup"))
    site.says("set", "mic", "level=5")
    async with site.operator() as agent, agent.subscribe() as events:
        site.says("restore", "backup")
        snapshot = await first(events, Snapshot)
        assert not snapshot.missed and snapshot.graph["london/lab/mic"]["level"] == 0


async def test_subscriptions_and_connections_give_their_seats_back(site):
    token = site.grant("watcher")
    async with site.connect(token) as agent:
        for _ in range(300):
            async with agent.subscribe() as events:
                assert events.graph
        assert [event async for event in events] == []
    for _ in range(150):
        async with bifrost.connect(site.socket, token=token) as agent:
            events = await agent.subscribe().__aenter__()
        [ended] = await asyncio.gather(anext(events), return_exceptions=True)
        assert isinstance(ended, bifrost.Unreachable)
