// One person's map beside the group's, on the same scale.

function setUpPerson(form, data, brain, layerOf) {
  const { names, rows, step, departures } = data.person;
  const group = layerOf("loadings");
  const { who, cluster } = form.elements;
  const holder = $("#person");
  who.append(...names.map((name, at) => new Option(name, at)));
  cluster.append(...group.names.map((name, k) => new Option(`${k + 1}. ${name}`, k + 1)));
  const rule = { threshold: data.threshold, significance: "all" };
  let maps;

  const draw = () => {
    remember({ person: [who.value, cluster.value] });
    const own = new Layer(data, { title: "Loadings", measure: "Loading" }, group.names);
    const nParcels = data.parcels.name.length;
    own.value = group.value.map((values, k) => {
      const start = (who.value * group.names.length + k) * nParcels;
      return values.map((value, row) => value + step * departures[start + row]);
    });
    Object.assign(own, { largest: group.largest, places: group.places, isSigned: group.isSigned });
    const [ours, theirs] = [group, own].map((layer) => layer.map(cluster.value, rule));
    const likeness = decimal(cosine(group.value[cluster.value - 1], own.value[cluster.value - 1]));
    maps = [
      { ...ours, title: `The group. ${ours.title}` },
      { ...theirs, title: `${names[who.value]}. Cosine with the group: ${likeness}` },
    ];
    const card = (map) => html("figure", {}, html("figcaption", {}, map.title), brain.frame(drawCard(brain, map)));
    holder.replaceChildren(html("div", { class: "cards" }, ...maps.map(card)), drawKey(ours.key));
  };
  const save = () => savePicture(brain, maps, data.credit, fileName(names[who.value], maps[0].file));
  form.append(saveButton("PNG", "this person beside the group", save));
  form.addEventListener("change", draw);
  $("#subject-table tbody")?.addEventListener("click", ({ target }) => {
    const at = rows.indexOf(Number(target.closest("tr").dataset.row));
    if (at < 0) return;
    who.value = at;
    draw();
    form.scrollIntoView({ block: "center" });
  });
  const [person, map] = memory.person ?? [];
  if (names[person] && group.names[map - 1]) [who.value, cluster.value] = [person, map];
  draw();
}
