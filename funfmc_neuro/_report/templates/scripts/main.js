// Starting the page. Until it is ready, it shows what needs no script.

unpack(document.currentScript.dataset.report).then((data) => {
  document.body.classList.add("ready");
  const brain = new Brain(data.brain);
  const layerOf = layersOf(data);
  setUpPage();
  setUpDownloads(data);
  setUpPictures(data, brain, layerOf, new Explorer(data, brain, layerOf));
  setUpCharts(data);
  setUpTables();
  // The pictures have moved whatever the address points to.
  document.getElementById(location.hash.slice(1) || null)?.scrollIntoView();
});
