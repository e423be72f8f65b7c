// Starting the page. Until it is ready, it shows what needs no script.

unpack(document.currentScript.dataset.report).then((data) => {
  document.body.classList.add("ready");
  data.resolutions = data.explorer.resolutions;
  const brain = new Brain(data.brain);
  const layerOf = layersOf(data);
  const explorer = new Explorer(data, brain, layerOf);
  setUpPage();
  setUpDownloads(data);
  setUpPictures(data, brain, layerOf, explorer);
  setUpCharts(data);
  for (const table of $$("table.tests")) new TestTable(table, data, explorer);
  for (const tree of $$("#tree")) setUpTree(tree, data, explorer);
  for (const form of $$("#person-controls")) setUpPerson(form, data, brain, layerOf);
  setUpTables(data);
  keepPlace(explorer);
});
