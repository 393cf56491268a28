const { verdict, coverage, summary, cases } = JSON.parse(document.getElementById("data").textContent);

// However long the trace or large the store, the document holds only this much of it.
const STEPS_LISTED = 21;
const ROWS_MAX = 1000;
const NODE = { width: 76, height: 36, column: 44, row: 58, labelMax: 9 };

const byId = (id) => document.getElementById(id);
const grouped = (number) => number.toLocaleString("en-US");
const counted = (number, noun) => `${grouped(number)} ${noun}${number === 1 ? "" : "s"}`;
const clamp = (number, low, high) => Math.max(low, Math.min(high, number));

// Strings among `children` become text nodes, so data never becomes markup.
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false) node.setAttribute(name, value);
  }
  for (const child of children) node.append(child);
  return node;
}
const html = (tag, attributes, children = []) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, children = []) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function say(id, text) {
  byId(id).textContent = text ?? "";
  byId(id).hidden = !text;
}

function table(headings, rows) {
  if (!rows.length) return "";
  const cells = (tag, texts) => texts.map((text) => html(tag, {}, [text]));
  const shown = rows.slice(0, ROWS_MAX);
  if (rows.length > ROWS_MAX) shown.push({ cells: ["…", `${grouped(rows.length - ROWS_MAX)} more`] });
  const body = shown.map((row) => html("tr", { class: row.mark ?? false }, cells("td", row.cells)));
  return html("table", {}, [html("tr", {}, cells("th", headings)), ...body]);
}

function drawSubject(subject) {
  const rows = (counts, more) =>
    Object.entries(counts).map(([name, count]) => ({
      cells: [name, count ? grouped(count) : "never", ...more(name)],
      mark: count ? false : "zero",
    }));
  const size = `${counted(subject.seeds, "seed")}, ${counted(subject.steps, "step")}`;
  const { aimed, landed, deepest_call, longest_step } = subject.aim;
  const hits = Object.values(landed).reduce((sum, count) => sum + count, 0);
  const reach = `${grouped(hits)} of ${counted(aimed, "fault")} landed, as deep as call ${grouped(deepest_call)} of the longest step's ${grouped(longest_step)}.`;
  return html("div", {}, [
    html("h2", {}, [`${subject.name}: ${size}, digest ${subject.digest}`]),
    html("div", { class: "counts" }, [
      table(["Fault", "Times", "Seeds"], rows(subject.faults, (name) => [grouped(subject.fault_seeds[name] ?? 0)])),
      table(["Probe", "Seeds"], rows(subject.probes, () => [])),
      table(["Check", "Times"], rows(subject.checks, () => [])),
      table(["Faults landed on", "Times"], rows(subject.aim.landed, () => [])),
    ]),
    aimed ? html("p", {}, [reach]) : "",
    table(["Not promised", "So not tried"], (subject.unpromised ?? []).map((it) => ({ cells: [it.promise, it.untried] }))),
  ]);
}

function drawCoverage({ points, single_losses, files }) {
  const row = (name, { covered, of }) => ({
    cells: [name, grouped(covered), grouped(of), html("progress", { value: of ? covered : 1, max: of || 1, "aria-label": name })],
    mark: covered < of ? "zero" : false,
  });
  return html("div", {}, [
    html("h2", {}, ["What was covered"]),
    html("div", { class: "counts" }, [
      table(["In all", "Covered", "Of", ""], [row("Crash points", points), row("Single losses", single_losses)]),
      table(["Single losses in", "Covered", "Of", ""], files.map((file) => row(file.path, file.single_losses))),
    ]),
  ]);
}

// Whether a violation speaks of this key or object.
function names(violation, noun, name) {
  const rests = (violation ?? "").split(`${noun} ${name}`).slice(1);
  return rests.some((rest) => !/^(\w|\.\d|…)/.test(rest));
}

// The nodes come parents first. Each is given its place in key order, and its parent.
function layOut(nodes) {
  const placed = nodes.map((node) => ({ node, parent: null, children: [null, null] }));
  const path = [];
  for (const place of placed) {
    path.length = place.node.depth;
    const parent = path.at(-1);
    if (parent) {
      place.parent = parent;
      parent.children[parent.node.children[0] !== null && !parent.children[0] ? 0 : 1] = place;
    }
    path.push(place);
  }
  const stack = [];
  for (let next = placed[0], column = 0; next || stack.length; ) {
    for (; next; next = next.children[0]) stack.push(next);
    const place = stack.pop();
    place.x = NODE.width / 2 + 4 + NODE.column * column++;
    place.y = NODE.height / 2 + 4 + NODE.row * place.node.depth;
    next = place.children[1];
  }
  return placed;
}

function drawNode({ node, x, y }, violation) {
  const letters = [...node.key];
  const cut = letters.length > NODE.labelMax;
  const label = cut ? `…${letters.slice(1 - NODE.labelMax).join("")}` : node.key;
  const [left, right] = node.children.map((child) => child ?? "none");
  const about = `key ${node.key}, value ${node.value}, priority ${node.priority}, ${node.residency}, L ${left}, R ${right}`;
  const mark = names(violation, "key", node.key) ? " named" : "";
  return svg("g", { class: node.residency + mark, transform: `translate(${x} ${y})` }, [
    svg("title", {}, [about]),
    svg("rect", { x: -NODE.width / 2, y: -NODE.height / 2, width: NODE.width, height: NODE.height, rx: 6 }),
    svg("text", { y: -2 }, [label]),
    svg("text", { y: 12 }, [node.id === null ? "no id" : `#${node.id}`]),
  ]);
}

function drawTree(tree, violation) {
  const heading = html("p", {}, [`${tree.name}: ${counted(tree.nodes.length, "key")}`]);
  if (!tree.nodes.length) return heading;
  const placed = layOut(tree.nodes);
  const extent = (axis) => placed.reduce((most, place) => Math.max(most, place[axis]), 0);
  const size = { width: extent("x") + NODE.width / 2 + 4, height: extent("y") + NODE.height / 2 + 4 };
  const edges = placed
    .filter((place) => place.parent)
    .map(({ x, y, parent }) => svg("line", { x1: parent.x, y1: parent.y, x2: x, y2: y }));
  const nodes = placed.map((place) => drawNode(place, violation));
  return html("div", {}, [heading, svg("svg", { ...size, role: "img", "aria-label": heading.textContent }, edges.concat(nodes))]);
}

function drawPicture(frames, index) {
  const { violation } = frames[index];
  while (index > 0 && !frames[index].picture) index--;
  const picture = frames[index].picture;
  const trees = picture ? picture.trees.map((tree) => drawTree(tree, violation)) : [];
  const absence = picture ? "There is no tree to draw, or it is too large." : "Only the later steps of a long trace keep their pictures.";
  byId("race").replaceChildren(picture?.race.length ? drawRace(picture.race) : "");
  byId("race").hidden = !picture?.race.length;
  const pane = byId("trees");
  const hasTimeline = summary.failures[view.case]?.disk;
  pane.replaceChildren(...(trees.length || hasTimeline ? trees : [html("p", {}, [absence])]));
  byId("legend").hidden = !trees.length;
  const focus = pane.querySelector("g.named") ?? pane.querySelector("g");
  if (focus) {
    const [node, frame] = [focus, pane].map((element) => element.getBoundingClientRect());
    pane.scrollBy(node.x - frame.x - (frame.width - node.width) / 2, node.y - frame.y - frame.height / 2);
  }
  const rows = (picture?.items ?? []).map((item) => ({
    cells: [item.name, item.contents, item.state],
    mark: ["object", "key"].some((noun) => names(violation, noun, item.name)) && "named",
  }));
  byId("items").replaceChildren(rows.length ? table(["Name", "Holds", "State"], rows) : "Nothing.");
}

const view = { case: 0, step: 0 };

function showStep(wanted) {
  const { frames, skipped } = cases[view.case];
  if (!frames.length) return;
  const step = (view.step = clamp(wanted, 0, frames.length - 1));
  const frame = frames[step];
  const first = clamp(step - (STEPS_LISTED >> 1), 0, Math.max(0, frames.length - STEPS_LISTED));
  const listed = frames.slice(first, first + STEPS_LISTED).map((other, offset) => {
    const index = first + offset;
    const kind = other.violation ? "violated" : other.closing && "closing";
    const item = html("li", { class: kind, "aria-current": index === step && "step" }, [
      html("span", {}, [String(skipped + index + 1)]),
      html("span", {}, [other.step]),
    ]);
    item.addEventListener("click", () => showStep(index));
    return item;
  });
  byId("steps").replaceChildren(...listed);
  byId("slider").value = step;
  say("position", `Step ${grouped(skipped + step + 1)} of ${grouped(skipped + frames.length)}`);
  say("violation", frame.violation);
  say("result", `Result: ${frame.result}`);
  const calls = frame.io.length ? frame.io.slice(0, ROWS_MAX) : ["None."];
  if (frame.io.length > ROWS_MAX) calls.push(`… ${grouped(frame.io.length - ROWS_MAX)} more`);
  byId("io").replaceChildren(...calls.map((line) => html("li", { class: line.startsWith("* ") && "fault" }, [line])));
  drawPicture(frames, step);
}

function showCase(wanted) {
  view.case = clamp(wanted, 0, cases.length - 1);
  const { title, failure, commands, plan, frames } = cases[view.case];
  byId("case").value = view.case;
  byId("slider").max = Math.max(0, frames.length - 1);
  say("title", title);
  say("failure", failure && [failure, ...commands.map((command) => `$ ${command}`)].join("\n"));
  say("plan", plan);
  byId("plan-file").hidden = !plan;
  showDiagnosis(summary.failures[view.case]);
  for (const part of [byId("slider").parentElement, document.querySelector(".panes")]) part.hidden = !frames.length;
  showStep(failure ? frames.length - 1 : 0);
}

function onKey(event) {
  const move = {
    ArrowLeft: () => showStep(view.step - 1),
    ArrowRight: () => showStep(view.step + 1),
    Home: () => showStep(0),
    End: () => showStep(Infinity),
    "[": () => showCase(view.case - 1),
    "]": () => showCase(view.case + 1),
  }[event.key];
  // A menu and a pane that scrolls keep their own use of the arrows.
  const isTaken = event.key.length > 1 && event.target.matches?.("select, [tabindex]");
  if (move && !isTaken && !event.metaKey && event.ctrlKey === event.altKey) {
    event.preventDefault();
    move();
  }
}

say("verdict", verdict);
byId("verdict").classList.toggle("failed", summary.failures.some((it) => !it.accepted));
document.title = `Treefall: ${verdict}`;
const plans = summary.plans.length ? [counted(summary.plans.length, "Plan")] : [];
const seeds = summary.subjects.length ? [counted(summary.seeds, "seed"), counted(summary.steps, "step")] : [];
say("totals", [...plans, ...seeds].join(", "));
say("coverage", coverage.map((line) => line.trim()).join("\n"));
if (summary.program) {
  say("totals", summary.program);
  byId("subjects").append(drawCoverage(summary.coverage));
} else byId("subjects").append(...(summary.subjects.length ? summary.subjects : [{ ...summary, name: "All Plans" }]).map(drawSubject));
byId("viewer").hidden = !cases.length;
if (cases.length) {
  const option = ({ name, failure }, index) => html("option", { value: index }, [`${failure ? "FAILED" : "ok"}: ${name}`]);
  byId("case").append(...cases.map(option));
  byId("case").addEventListener("change", (event) => showCase(Number(event.target.value)));
  byId("slider").addEventListener("input", (event) => showStep(Number(event.target.value)));
  byId("previous").addEventListener("click", () => showStep(view.step - 1));
  byId("next").addEventListener("click", () => showStep(view.step + 1));
  document.addEventListener("keydown", onKey);
  showCase(0);
}
