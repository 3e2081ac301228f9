function showPolicy(row) {
  const policy = data.policies.find((one) => one.name === row.dataset.pick);
  byId("policy-name").textContent = `Curves of ${policy.title}`;
  byId("policy-note").textContent = policy.note;
  showCharts(byId("policy"), policy.charts);
}

function showNode(shape) {
  const node = data.nodes[shape.id], panel = byId("node");
  panel.className = "";
  panel.replaceChildren();
  add(panel, "h3", {}, node.title);
  add(panel, "p", {}, node.meaning);
  for (const [name, text] of node.facts) {
    add(panel, "small", {}, name);
    add(panel, "pre", {}, text);
  }
}

const policies = [...byId("policies").tBodies[0].rows];
onPick(policies, "aria-selected", showPolicy)(policies[0]);
const shapes = Object.keys(data.nodes).map(byId);
for (const shape of shapes) shape.setAttribute("role", "button");
onPick(shapes, "aria-pressed", showNode);
if (byId("front")) showCharts(byId("front"), [data.front]);
byId("all-settings")?.addEventListener("change", (event) => {
  for (const row of document.querySelectorAll(".further")) row.hidden = !event.target.checked;
});
