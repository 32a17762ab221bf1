"""A MkDocs hook that lets the search work in a site that is opened from a folder.

A browser won't start a web worker from a file, but it will from text that a script holds.
"""

import json
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig

SCRIPT = """\
if (location.protocol === "file:") {
  const source = URL.createObjectURL(new Blob([SOURCE], { type: "text/javascript" }));
  window.Worker = class extends Worker {
    constructor() {
      super(source);
    }
  };
}
"""


def on_post_build(config: MkDocsConfig) -> None:
    site = Path(config.site_dir)
    [worker] = site.glob("assets/javascripts/workers/search.*.min.js")
    [script] = config.extra["polyfills"]
    source = json.dumps(worker.read_text("utf-8"))
    (site / script).write_text(SCRIPT.replace("SOURCE", source), "utf-8")
