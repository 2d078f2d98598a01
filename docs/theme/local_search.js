// A page opened from a folder may not start a worker from a file, but it may start one from text.
// hooks.py appends a call with the text of the theme's search worker, which is its only worker.
function searchWithoutAServer(source) {
  if (location.protocol !== "file:") return;
  const url = URL.createObjectURL(new Blob([source], { type: "text/javascript" }));
  window.Worker = class extends Worker {
    constructor() {
      super(url);
    }
  };
}
