// The lists beside the plan: warnings, doubts, apertures, rules and peers.

import { rate, standing } from "./beams.js";
import { $, counted, h, patch, s } from "./dom.js";
import { nameOf, RATES } from "./model.js";

const VERDICTS = {
  hold: [["does not hold", "idle"], ["holds", "good"]],
  react: [["not in force", "idle"], ["has fired", "good"]],
  invariant: [["broken", "bad"], ["kept", "idle"]],
};
const PATHS = { lan: "on the LAN", direct: "direct", punched: "through NAT", relay: "relayed" };

const none = (text) => h("li.none", null, text);
const badge = (look, text) => h(`span.badge.${look}`, null, text);
const or = (rows, text) => (rows.length ? rows : [none(text)]);

export function showPanels(model) {
  const warnings = model.shown.flatMap(([place, { status }]) =>
    warningsOf(status).map((it) => warning(model, place, it))
  );
  $("#warnings").hidden = !warnings.length;
  patch($("#warnings ul"), warnings);
  const doubts = model.shown.flatMap(([place, { status }]) =>
    (status?.doubts ?? []).map((it) => doubt(model, place, it))
  );
  $("#doubts").hidden = !doubts.length;
  patch($("#doubts ul"), doubts);
  const guests = model.shown.flatMap(([place, { status }]) =>
    (status?.guests ?? []).map((it) => guest(place, it))
  );
  const apertures = [...model.apertures.map((it) => aperture(model.site, it)), ...guests];
  patch($("#apertures ul"), or(apertures, "No rule wants one."));
  patch($("#rules ul"), or(rules(model), "There are no rules here."));
  $("#peers h2").textContent = model.whole ? "Agents" : "Peers";
  const peers = model.whole ? model.shown.map(agent) : (model.shown[0]?.[1].status?.peers ?? []).map(peer);
  patch($("#peers ul"), or(peers, "This agent runs alone."));
}

/** That a building's agent is no wall is no fault. */
export function warningsOf(status) {
  const expected = status?.room.wall === "none" && !status.room.lan ? status.room.warnings : [];
  return (status?.warnings ?? []).filter(({ problem }) => !expected.some((it) => it.problem === problem));
}

function warning(model, place, { problem, remedy }) {
  return h(
    "li",
    null,
    h("p", null, model.whole && h("b", null, `${nameOf(model.site, place)}: `), quoted(problem)),
    h("p.detail", null, quoted(remedy)),
  );
}

function doubt(model, place, { what, cause, since }) {
  const teller = model.whole && h("b", null, `${nameOf(model.site, place)}: `);
  return h(
    "li",
    null,
    h("p", null, teller, quoted(what)),
    h("p.detail", null, `${cause}, since ${new Date(since).toLocaleString()}`),
  );
}

/** Text in which backticks mark code. */
function quoted(text) {
  return text.split("`").map((part, at) => (at % 2 ? h("code", null, part) : part));
}

function bytes(count) {
  const power = Math.min(Math.floor(Math.log2(Math.max(count, 1)) / 10), 4);
  return `${(count / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

function traffic({ sent_bytes, received_bytes, refused_packets, rtt_us, path }) {
  const facts = [
    `${bytes(sent_bytes)} sent`,
    `${bytes(received_bytes)} received`,
    refused_packets > 0 && `${counted(refused_packets, "packet")} refused`,
    path && `${PATHS[path] ?? path}${rtt_us ? `, ${(rtt_us / 1000).toFixed(1)} ms` : ""}`,
  ];
  return h("p.detail", null, facts.filter(Boolean).join(" · "));
}

function aperture(site, it) {
  const open = it.state === "open";
  const ends = `${nameOf(site, it.near)} ⇄ ${nameOf(site, it.member)}`;
  return h(
    "li.aperture",
    { "data-key": it.key, "data-state": it.state },
    h(
      "div.row",
      null,
      h("span.subject", { title: `${it.near} ⇄ ${it.member}` }, h("code", null, it.outer), " ", ends),
      badge(open ? "good" : "idle", it.state),
    ),
    open &&
      h(
        "div.row.flow",
        null,
        sparkline(it.rates),
        h("span.rate", { title: "Both ways together" }, rate(it.rates.at(-1) ?? 0)),
      ),
    open ? traffic(it) : h(
      "p.detail",
      null,
      it.state === "waiting"
        ? `Shut, and ${standing(site, it)} to want it too.`
        : "Both ends want it, and are shaking hands.",
    ),
  );
}

function sparkline(rates) {
  const top = Math.max(...rates, 1e4) * 1.25;
  const padded = [...new Array(RATES - rates.length).fill(0), ...rates];
  const points = padded.map((bits, at) => `${at},${(1 - bits / top).toFixed(3)}`).join(" ");
  return s(
    "svg.sparkline",
    { viewBox: `0 0 ${RATES - 1} 1`, preserveAspectRatio: "none", "aria-hidden": "true" },
    s("polygon", { points: `0,1 ${points} ${RATES - 1},1` }),
    s("polyline", { points }),
  );
}

function guest(place, it) {
  return h(
    "li.aperture",
    { "data-key": `${place} ${it.name}` },
    h(
      "div.row",
      null,
      h("span.subject", null, h("code", null, it.outer), ` guest ${it.name}`),
      badge(it.state === "open" ? "good" : "idle", it.state),
    ),
    traffic(it),
  );
}

/** In a testnet a rule runs in many agents, and has one entry for all. */
function rules(model) {
  const all = model.shown.flatMap(([place, { why }]) => why.map((it) => ({ ...it, place })));
  return [...Map.groupBy(all, (it) => it.rule)].map(([name, whys], at) => {
    const { kind } = whys[0];
    const notable = whys.filter((it) => it.holds !== (kind === "invariant"));
    const [verdict, look] = VERDICTS[kind][Number((notable[0] ?? whys[0]).holds)];
    const where = model.whole && notable.length > 0 ? ` in ${notable.length}` : "";
    // Agents that give the very same reasons, such as that they have no such room, say so once.
    const alike = Map.groupBy(
      [...notable, ...whys.filter((it) => !notable.includes(it))],
      (it) => JSON.stringify([it.holds, it.reasons]),
    );
    const accounts = [...alike.values()].sort((a, b) =>
      notable.includes(b[0]) - notable.includes(a[0]) || a.length - b.length
    );
    const account = (same) =>
      h(
        `div.account.${VERDICTS[kind][Number(same[0].holds)][1]}`,
        null,
        model.whole && h("b", null, same.map((it) => nameOf(model.site, it.place)).join(", ")),
        same[0].reasons.map((reason) => h("p", null, quoted(unplaced(reason, same[0].place)))),
      );
    return h(
      "li",
      { "data-key": `${model.whole} ${name}` },
      h(
        "details",
        { open: at === 0 || (!model.whole && at < 8) },
        h(
          "summary.row",
          null,
          h("span.subject", { title: kind }, h("code", null, name)),
          badge(look, verdict + where),
        ),
        accounts.map(account),
      ),
    );
  });
}

/** A reason need not name the place of the agent that gives it. */
function unplaced(reason, place) {
  const [start, end] = [`${place.split("/").at(-1)}: `, ` at ${place}`];
  return reason.slice(
    reason.startsWith(start) ? start.length : 0,
    reason.endsWith(end) ? -end.length : undefined,
  );
}

function member(place, look, state, detail) {
  return h(
    "li.row.member",
    { "data-key": place },
    h(`span.lamp.${look}`, { "aria-hidden": "true" }),
    h("span.subject", { title: place }, place),
    h("span.detail", { title: detail }, state),
  );
}

function peer({ place, live, in_sync, path, lag_ms }) {
  const way = path?.kind === "relayed"
    ? `relayed by ${path.via}`
    : path && `${path.transport} ${path.address}`;
  const lag = typeof lag_ms === "number" ? ` · ${lag_ms.toFixed(1)} ms` : "";
  if (!live) return member(place, "bad", "offline");
  return member(place, in_sync ? "good" : "warn", `${in_sync ? "in sync" : "catching up"}${lag}`, way);
}

function agent([place, { status }]) {
  if (!status) return member(place, "bad", "not answering");
  const live = status.peers.filter((it) => it.live);
  const state = status.in_sync
    ? counted(live.length, "peer")
    : `${live.length} of ${counted(status.peers.length, "peer")}`;
  return member(place, status.in_sync ? "good" : "warn", state, live.map((it) => it.place).join(", "));
}
