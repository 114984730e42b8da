"""Granting, narrowing, revoking and running out, and who may connect."""

import asyncio
import socket
import ssl
from datetime import UTC, datetime, timedelta

import capnp
import pytest
from conftest import until

import bifrost

DARK = "hold dark = d:Display --> d{blank = true};"


async def test_the_commands_grant_list_and_revoke(site):
    token = site.grant("llm --place lab --write --effect call:x,open_aperture --outer av --for 30d")
    site.grant("llm.eyes --place bench")
    assert "llm: reads and writes london/lab until 20" in site.says("capability", "list")
    operator, llm, eyes = site.json("capability", "list")
    assert (operator["name"], llm["effects"], llm["outers"]) == (
        "operator",
        ["call:x", "open_aperture"],
        ["av"],
    )
    assert (eyes["place"], eyes["write"], eyes["until"]) == ("london/lab/bench", False, llm["until"])
    for words, because in [
        ("grant llm", "already"),
        ("grant operator", "already"),
        ("grant Big", "lower-case"),
        ("grant x --place lba", "Did you mean `lab`"),
        ("grant x --place mic", "not a place"),
        ("grant x --effect explode", "no effect `explode`"),
        ("grant x --outer tv", "This agent has: av"),
        ("grant x --until 2020-01-01T00:00Z", "is past"),
        ("grant x --for soon", "such as 45m"),
        ("grant nobody.x", "does not exist"),
        ("revoke lm", "Did you mean `llm`"),
        ("revoke operator", "no capability"),
    ]:
        result = site.run("capability", *words.split())
        assert result.returncode and because in result.stderr, words
    secret = token.split(".")[1].encode()
    assert not any(secret in path.read_bytes() for path in site.folder.rglob("*") if path.is_file())
    assert site.says("capability", "revoke", "llm") == "revoked llm, llm.eyes\n"
    assert [line["capability"] for line in site.audit("revoked")] == ["llm", "llm.eyes"]


async def test_narrowing_never_widens(site):
    async with site.granted("parent --place lab --effect call:a --for 1h") as parent:
        site.grant("other")
        for limits in [
            {"write": True},
            {"effects": ["call"]},
            {"effects": ["call:b"]},
            {"outers": ["av"]},
            {"until": timedelta(hours=2)},
        ]:
            with pytest.raises(bifrost.Denied):
                await parent.narrow("child", **limits)
        with pytest.raises(bifrost.Missing):
            await parent.narrow("child", place="london")
        async with site.connect(await parent.narrow("child", place="bench", effects=["call:a"])) as child:
            end = (await parent.capability()).until
            assert await child.capabilities() == [
                bifrost.Capability("parent.child", "london/lab/bench", False, ("call:a",), (), end, ())
            ]
            for agent, name in [(child, "parent"), (parent, "other")]:
                with pytest.raises(bifrost.Missing):
                    await agent.revoke(name)
            await parent.revoke("child")
            with pytest.raises(bifrost.Ended):
                await child.graph()


async def test_revoking_ends_rules_subscriptions_and_children_for_good(site):
    token = site.grant("parent --write")
    async with site.connect(token) as parent:
        narrow = await parent.narrow("child", place="lab", write=True)
        async with site.connect(narrow) as child:
            await child.add_rules("night", DARK)
    site.restart()
    assert site.prop("display", "blank") is True
    async with site.connect(narrow) as child, child.subscribe() as events:
        site.says("capability", "revoke", "parent")
        assert site.prop("display", "blank") is False
        with pytest.raises(bifrost.Ended, match="revoked"):
            await anext(events)
        site.grant("parent --write")
        site.grant("parent.child --write")
        with pytest.raises(bifrost.Ended):
            await child.graph()
    site.restart()
    assert site.prop("display", "blank") is False
    for old in (token, narrow):
        with pytest.raises(bifrost.Ended):
            async with site.connect(old):
                pass


async def test_a_timed_capability_ends_by_itself(site):
    for seconds in (2, 10, 40):
        end = datetime.now(UTC) + timedelta(seconds=seconds)
        try:
            async with site.operator() as operator:
                token = await operator.narrow(f"brief-{seconds}", write=True, until=end)
            async with site.connect(token) as agent:
                await agent.add_rules("night", DARK)
            site.restart()
            async with site.connect(token) as agent:
                assert (await agent.node("display"))["blank"] is True
            break
        except (bifrost.Ended, bifrost.Invalid):
            continue  # This machine is too busy for so short a time.
    else:
        pytest.fail("the capability never worked")
    await until(lambda: site.prop("display", "blank") is False)
    assert datetime.now(UTC) >= end
    await until(lambda: [line for line in site.audit("revoked") if line["by"] == "time"])
    assert len(site.json("capability", "list")) == 1


async def test_a_timed_capability_is_shut_while_the_clock_is_not_trusted(site):
    timed, lasting = site.grant("timed --write --for 1h"), site.grant("lasting")
    async with site.connect(timed) as agent:
        await agent.add_rules("night", DARK)
    site.restart(BIFROST_CLOCK="untrusted")
    with pytest.raises(bifrost.Ended, match="clock is not trusted"):
        async with site.connect(timed):
            pass
    async with site.connect(lasting) as agent:
        assert (await agent.node("display"))["blank"] is False
    site.restart()
    assert site.prop("display", "blank") is True


async def test_only_the_right_token_at_the_right_agent_connects(sites):
    site, other = sites("a" * 110), sites("other")
    token = site.grant("reader")
    version, _, fingerprint = token.split(".")
    for address, shown, error, words in [
        (site.address, None, bifrost.Invalid, "takes a token"),
        (site.socket, "", bifrost.Invalid, "not a token"),
        (site.address, f"{version}.{'0' * 64}.{fingerprint}", bifrost.Ended, "does not know"),
        (other.address, token, bifrost.Unreachable, "not the agent that granted"),
        (other.socket, token, bifrost.Ended, "another agent's"),
        (site.folder / "none.sock", token, bifrost.Unreachable, "no agent answers"),
        ("no-port", token, bifrost.Invalid, "HOST:PORT"),
    ]:
        with pytest.raises(error, match=words):
            async with bifrost.connect(address, token=shown):
                pass
    async with bifrost.connect(site.socket, token=token) as agent:
        assert (await agent.capability()).name == "reader"
        site.restart()
        with pytest.raises(bifrost.Unreachable):
            await agent.graph()
    with pytest.raises(bifrost.Unreachable, match="closed"):
        await agent.graph()


def unchecked_tls():
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


async def test_a_plain_capnp_client_needs_a_token_and_the_version(site):
    schema = capnp.load(bifrost.__path__[0] + "/api.capnp")
    token = site.grant("reader")
    async with capnp.kj_loop():
        stream = await capnp.AsyncIoStream.create_connection("127.0.0.1", site.port, ssl=unchecked_tls())
        client = capnp.TwoPartyClient(stream)
        entrance = client.bootstrap().cast_as(schema.Entrance)
        for version, shown, words in [(1, "", "invalid: that is not a token"), (2, token, "version 1")]:
            with pytest.raises(capnp.KjException, match=words):
                await entrance.open(version, shown)
        assert (await entrance.open(1, token).capability.read()).nodes[0].path == "london"
        del entrance


async def test_a_client_with_too_many_calls_open_is_cut_off(site, monkeypatch):
    monkeypatch.setattr("bifrost._connection._MOST_CALLS", 1000)
    async with site.granted("greedy --write") as agent:
        answers = await asyncio.gather(
            *(agent.set("mic", level=1) for _ in range(1000)), return_exceptions=True
        )
        assert isinstance(answers[-1], bifrost.Error)
    async with site.granted("modest") as agent:
        assert await agent.graph()


async def test_noise_and_idle_connections_keep_nobody_out(site):
    async with site.granted("reader") as before:
        idle = [socket.create_connection(("127.0.0.1", site.port), timeout=60) for _ in range(140)]
        assert idle[0].recv(1) == b""
        for tls, noise in [
            (None, b"GET / HTTP/1.0\r\n\r\n"),
            (unchecked_tls(), b"\xff" * 64),
            (unchecked_tls(), bytes(20_000)),
        ]:
            reader, writer = await asyncio.open_connection("127.0.0.1", site.port, ssl=tls)
            writer.write(noise)
            await asyncio.gather(reader.read(), return_exceptions=True)
            writer.transport.abort()
        async with site.granted("later") as after:
            assert await before.graph() == await after.graph()
        for connection in idle:
            connection.close()


async def test_status_says_when_the_port_is_taken(site):
    site.kill()
    with socket.create_server(("127.0.0.1", site.port)):
        site.start(listening=False)
        await until(lambda: "programs cannot connect" in site.says("status"))
    await until(site.is_listening)
    assert "programs cannot connect" not in site.says("status")
