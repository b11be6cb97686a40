// One monitor's view. It keeps the reader's choices while new data arrive.
"use strict";

class MonitorView {
  constructor(root, live, selectedId) {
    this.stream = undefined;
    this.detector = undefined;
    this.zoom = null;
    this.selectedId = selectedId;
    this.order = { column: live ? 0 : 3, descending: true };
    const parts = ["head", "scope", "streams", "reset", "detectors", "count", "list", "terms"];
    for (const part of parts) this[part + "Node"] = el("div");
    [this.timeline, this.scores, this.panel] = [el("div.timeline"), el("div.scores"), el("section.card.panel")];
    this.charts = el(
      "div",
      card(
        "Observed against expected",
        el(
          "div.tools",
          key("observed", "Observed"),
          key("expected", "Expected"),
          key("incident", "Incident"),
          this.streamsNode,
          this.resetNode,
        ),
        this.scopeNode,
        this.timeline,
      ),
      el("div.columns", card("Incidents", this.countNode, this.listNode), this.panel),
      card(
        "Score against threshold",
        el("div.tools", key("observed", "Strongest score"), key("threshold", "Threshold"), this.detectorsNode),
        el(
          "p.note",
          "A score above the threshold opens an incident, or continues one. Drag across a chart to zoom in.",
        ),
        this.scores,
      ),
      card("What the baseline has learned", null, this.termsNode),
    );
    fill(root, this.headNode, this.charts);
  }

  update(monitor) {
    const changed = JSON.stringify(monitor.incidents) !== JSON.stringify(this.monitor?.incidents);
    this.monitor = monitor;
    this.showHead();
    this.charts.hidden = !monitor.starts.length;
    if (this.charts.hidden) return;
    if (changed || !this.listNode.firstChild) this.showIncidents();
    this.showChoices();
    this.drawCharts();
  }

  get selected() {
    const { incidents } = this.monitor;
    const rank = (i) => (this.order.column ? i.alert.recurrence_days : i.start);
    const first = () => incidents.reduce((best, i) => (rank(i) > rank(best) ? i : best), incidents[0]);
    return incidents.find((i) => i.alert.incident === this.selectedId) ?? first();
  }

  get shownStream() {
    const { streams } = this.monitor;
    const affected = streams.find(({ name }) => this.selected?.alert.streams.includes(name));
    return streams.find(({ name }) => name === this.stream) ?? affected ?? streams[0];
  }

  get shownDetector() {
    const { detectors } = this.monitor;
    return detectors.find(({ name }) => name === (this.detector ?? this.selected?.detector)) ?? detectors[0];
  }

  showHead() {
    const { monitor } = this;
    const span = monitor.starts.length ? period(monitor.starts[0], monitor.until, monitor) : "No slice has closed yet";
    const notes = [
      ...monitor.warmup
        .filter(({ share }) => share < 1)
        .map((part) => `The ${part.name} detector is not scanning yet: ${warmupWords(part)}.`),
      ...monitor.warnings.map((text) => `${capital(text)}.`),
      monitor.dropped > 0 && `${counted(monitor.dropped, "record")} came too late to count.`,
    ];
    const about = el(
      "p.note",
      `${span} · ${monitor.timezone.replaceAll("_", " ")} time · checked every ${interval(monitor.slice)}`,
    );
    const tiles = el(
      "div.tiles",
      tile(amount(monitor.total), monitor.total === 1 ? "incident" : "incidents"),
      tile(amount(monitor.open), "still open", monitor.open > 0),
      tile(`1 per ${interval(monitor.falseAlarmEvery)}`, "false alarms, as set"),
    );
    fill(
      this.scopeNode,
      monitor.localOnly &&
        el(
          "p.note",
          "All places together. This monitor looks for clusters within the total, so a peak here need not be an incident.",
        ),
    );
    fill(
      this.headNode,
      el("div.head", el("div", el("h1", monitor.name), about), tiles),
      notes.map((text) => text && el("p.warning", text)),
    );
  }

  showIncidents() {
    const { monitor, selected } = this;
    const missing = monitor.total - monitor.incidents.length;
    const scrolled = this.listNode.firstChild?.scrollTop ?? 0;
    const lost = this.selectedId && selected?.alert.incident !== this.selectedId;
    fill(
      this.countNode,
      lost && el("span.badge", "The chosen incident is not among this worker's recent ones"),
      el("span.note", missing > 0 ? `${amount(missing)} more are not listed` : selected && "Select one to look closer"),
    );
    const table =
      selected &&
      incidentTable(
        monitor,
        this.order,
        (i) => i.alert.incident === this.shownId,
        (id) => this.select(id),
      );
    fill(this.listNode, table || el("p.empty", "No incident was found in this period."));
    this.listNode.firstChild.scrollTop = scrolled;
    this.showSelected();
  }

  showSelected() {
    const { selected } = this;
    this.shownId = selected?.alert.incident;
    this.panel.hidden = !selected;
    for (const row of this.listNode.querySelectorAll("tbody tr"))
      row.ariaSelected = row.dataset.incident === this.shownId;
    if (selected) showIncident(this.panel, this.monitor, selected);
  }

  select(id) {
    this.selectedId = id;
    this.stream = this.detector = undefined;
    this.countNode.querySelector(".badge")?.remove();
    this.showSelected();
    this.showChoices();
    this.drawCharts();
  }

  showChoices() {
    const { streams, detectors } = this.monitor;
    const names = streams.map(({ name }) => (name === null ? "all streams" : name || "events"));
    const offer = (node, title, options, selected, change) => {
      const open = node.contains(document.activeElement); // a refresh must not close a list in use
      if (!open)
        fill(
          node,
          choice(title, options, selected, (index) => (change(index), this.drawCharts())),
        );
    };
    offer(this.streamsNode, "Stream", names, streams.indexOf(this.shownStream), (i) => (this.stream = streams[i].name));
    offer(
      this.detectorsNode,
      "Detector",
      detectors.map(({ name }) => name),
      detectors.indexOf(this.shownDetector),
      (i) => (this.detector = detectors[i].name),
    );
  }

  drawCharts() {
    const { monitor } = this;
    const range = this.zoom ?? [monitor.starts[0] - monitor.slice / 2, monitor.until];
    const stream = this.shownStream ?? { name: null, observed: [], expected: [] };
    drawTimeline(this.timeline, monitor, stream, range, this.selected);
    drawScores(this.scores, monitor, this.shownDetector, range);
    const learned = JSON.stringify([monitor.terms, monitor.canFind, stream.name]);
    if (learned !== this.learned) drawTerms(this.termsNode, monitor, stream.name);
    this.learned = learned;
    fill(this.resetNode, this.zoom && el("button.plain", { onclick: () => this.zoomTo(null) }, "Show all"));
    if (this.listening) return;
    this.listening = true;
    for (const chart of [this.timeline, this.scores]) {
      chart.on(
        "plotly_relayout",
        (change) => "xaxis.range[0]" in change && this.zoomTo(chart.layout.xaxis.range.map(unstamp)),
      );
    }
    this.timeline.on("plotly_click", ({ points }) => {
      const mark = points.find((point) => point.customdata);
      if (mark) this.select(mark.customdata);
    });
  }

  zoomTo(range) {
    this.zoom = range;
    this.drawCharts();
  }
}

const warmupWords = ({ share, waitingFor }) =>
  `${Math.floor(100 * share)}% warmed up${waitingFor ? `, waiting for ${waitingFor}` : ""}`;
