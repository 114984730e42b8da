"""Reading, querying and editing a subgraph."""

import asyncio
from datetime import UTC, datetime, timedelta

import pytest

import bifrost
from bifrost import Add, Geometry, Link, Move, Point, Port, Set


async def test_the_operator_reads_the_whole_graph_on_the_default_socket(site):
    async with bifrost.connect() as agent:
        await agent.enter("ada", "bench")
        graph = await agent.graph()
        assert graph.root.path == "london"
        assert [room.name for room in graph.all("Room")] == ["lab", "vault"]
        assert [net["outer"] for net in graph.all("Net")] == ["av"]
        lab = await agent.node("london/lab")
        assert {node.name for node in graph.children(lab)} == {"bench", "display", "mic"}
        [ada] = graph.all("Person")
        assert (ada.path, ada["authorized"]) == ("london/lab/bench/ada", True)
        assert (await agent.node("mic"))["live"] is True
        with pytest.raises(bifrost.Missing, match="Did you mean `display`"):
            await agent.node("dispaly")
        assert len(set(await asyncio.gather(*(agent.node("mic") for _ in range(600))))) == 1


async def test_a_capability_sees_only_its_place(site):
    site.says("enter", "ada", "--at", "lab")
    site.says("enter", "alan", "--at", "vault")
    async with site.granted("reader --place lab") as agent:
        graph = await agent.graph()
        assert {node.name for node in graph.values()} == {"lab", "bench", "display", "mic", "ada"}
        assert (graph.root.path, graph.root.parent) == ("london/lab", None)
        for hidden in ("london", "london/vault", "safe", "saef", "person:alan", "av", "net:av"):
            with pytest.raises(bifrost.Missing, match="in london/lab$"):
                await agent.graph(hidden)
        [(room, person)] = await agent.find("Room.(any Person | ...)")
        assert (room.name, person.name) == ("lab", "ada")
        assert await agent.find("Persons{n = 1} || Mic") and not await agent.find("Persons{n = 2} || Mic")
        assert await agent.find("Building") == await agent.find("Net") == []
        with pytest.raises(bifrost.Invalid, match=r"(?s)pattern:1:7.*did you mean `Person`"):
            await agent.find("Room.(Persno)")


async def test_spatial_queries_stay_in_the_place(site):
    def names(hits):
        return [hit.node.name for hit in hits]

    middle = Point(5, 5, "hq")
    async with site.operator() as operator, site.granted("reader --place lab") as agent:
        assert [node.name for node in await agent.containing(middle)] == ["lab"]
        assert await agent.containing(Point(15, 5, "hq")) == []
        assert names(await operator.near(Point(8, 5, "hq"), 4, control="Device")) == ["mic", "safe"]
        [(mic, distance)] = await agent.near(Point(8, 5, "lab"), 4, control="Device")
        assert (mic.name, distance) == ("mic", pytest.approx(1))
        assert names(await agent.cone(middle, 0, angle=30, range=20, control="Device")) == ["display"]
        assert names(await agent.frustum(middle, 90, wide=30, tall=30, range=20, control="Device")) == ["mic"]
        assert (await operator.ray(Point(25, 5, "hq"), 270, control="Room")).node.name == "vault"
        assert await agent.ray(Point(25, 5, "hq"), 270, control="Room") is None
        with pytest.raises(bifrost.Missing):
            await agent.containing(Point(1, 1, "vault"))
        with pytest.raises(bifrost.Invalid, match="radius"):
            await agent.near(middle, -1)


async def test_every_kind_of_value_and_edit_outlasts_a_kill(site):
    props = {
        "level": 3,
        "gain": 0.5,
        "on": True,
        "label": "Lampe für Zoë",
        "since": datetime(2026, 1, 5, 9, 0, 0, 123456, UTC),
        "every": timedelta(minutes=5),
        "tags": ["a", [1, 2.5]],
        "geom": Geometry("POINT(1 2)"),
    }
    token = site.grant("writer --place lab --write --outer av")
    async with site.connect(token) as agent:
        lamp = await agent.add("Light", "lamp", **props)
        assert (lamp.path, lamp.props) == ("london/lab/lamp", props)
        shelf = Add("Storage", "shelf", "bench")
        await agent.edit(
            shelf, Move(lamp, shelf.id), Link(lamp, "net", "wire"), Link("mic", "net", outer="av")
        )
        await agent.set("display", label="Small", blank=True)
        await agent.set("display", label=None)
        await agent.set("av", title="Plans", seats=4)
        await agent.remove(await agent.add("Chair", "stool"))
    site.restart()
    async with site.connect(token) as agent:
        lamp = await agent.node(lamp)
        assert (lamp.path, lamp.props) == ("london/lab/bench/shelf/lamp", props)
        assert lamp.ports == {"net": Port("wire", None)}
        assert (await agent.node("mic")).ports["net"].outer == "av"
        display, av = await agent.node("display"), await agent.node("av")
        assert (display["label"], display["blank"], av["title"], av["seats"]) == ("Big", True, "Plans", 4)
        assert await agent.find("Chair") == []
        await agent.edit(Link(lamp, "net"))
        assert (await agent.node(lamp)).ports == {}
    assert {line["capability"] for line in site.audit("edited")} == {"writer"}


async def test_a_call_with_one_bad_edit_makes_none(site):
    site.says("enter", "visitor", "--at", "bench")
    async with site.operator() as operator, site.granted("writer --place lab --write") as agent:
        await operator.edit(Link("safe", "net", "alarm"))
        chair = await agent.add("Chair", "chair")
        await operator.enter("ada", chair)
        for edit, error, words in [
            (Set("safe", "locked", False), bifrost.Missing, "no `safe`"),
            (Move("mic", "london/vault"), bifrost.Missing, "no `london/vault`"),
            (Add("Light", "lamp", "london"), bifrost.Missing, "no `london`"),
            (Set("visitor", "authorized", True), bifrost.Denied, "person"),
            (bifrost.Remove("visitor"), bifrost.Denied, "person"),
            (bifrost.Remove(chair), bifrost.Denied, "person"),
            (Add("Person", "alan"), bifrost.Denied, "person"),
            (Add("Light", "lamp", id="person:alan"), bifrost.Invalid, "colon"),
            (bifrost.Remove("bench"), bifrost.Denied, "place"),
            (bifrost.Remove(""), bifrost.Denied, "place"),
            (Link("mic", "net", outer="av"), bifrost.Denied, "outer name"),
            (Link("mic", "net", "alarm"), bifrost.Denied, "leaves its place"),
            (Set("mic", "level", 2_000_000), bifrost.Breach, "`not_loud`"),
            (Set("mic", "level", "high"), bifrost.Invalid, "must be int"),
            (Set("mic", "levle", 1), bifrost.Invalid, "Did you mean `level`"),
            (Add("Lihgt", "lamp"), bifrost.Invalid, "Did you mean `Light`"),
            (Set("mic", "gain", float("inf")), bifrost.Invalid, "finite"),
            (Set("mic", "level", 2**64), bifrost.Invalid, "64 bits"),
            (Set("mic", "since", datetime(2026, 1, 1)), bifrost.Invalid, "time zone"),
            (Set("mic", "tags", {"a": 1}), bifrost.Invalid, "not dict"),
            (Set("mic", "tags", [[[[[[[[[[1]]]]]]]]]]), bifrost.Invalid, "tags"),
            (Set("mic", "geom", Geometry("BLOB")), bifrost.Invalid, "WKT"),
            (Set("mic", "label", "x" * 300_000), bifrost.Invalid, "at most"),
        ]:
            with pytest.raises(error, match=words):
                await agent.edit(Set("display", "blank", True), edit)
        assert (await agent.node("display"))["blank"] is False
        with pytest.raises(bifrost.Denied, match="only the operator"):
            await agent.leave("visitor")
    async with site.granted("reader") as agent:
        with pytest.raises(bifrost.Denied, match="may not write"):
            await agent.set("display", blank=True)


async def test_enter_says_when_it_has_made_a_visitor(site, recwarn):
    async with site.operator() as operator:
        assert await operator.enter("Ada", "lab") == bifrost.Entered("ada", known=True, authorized=True)
        assert not [it for it in recwarn if it.category is bifrost.VisitorWarning]
        with pytest.warns(bifrost.VisitorWarning, match="adda is here as a visitor.*Did you mean `ada`"):
            assert await operator.enter("adda", "lab") == ("adda", False, False)


async def test_programs_cannot_grow_the_graph_without_end(site):
    async with site.granted("writer --write") as agent:
        for batch in range(10):
            await agent.edit(*(Add("Chair", f"chair-{batch}-{n}") for n in range(1000)))
        for attempt in (agent.add("Chair", "last"), agent.add_rules("more", "hold a = Mic;")):
            with pytest.raises(bifrost.Invalid, match="at most 10000 nodes"):
                await attempt
        await agent.remove("chair-0-0")
        assert (await agent.add("Chair", "last")).path == "london/last"
