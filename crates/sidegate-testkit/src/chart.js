// The browser holds no API credentials: sidegate fetches a token and adds it.
const note = document.getElementById("chart-note");
const reply = await fetch("/api/datasources/proxy/uid/weather/api/temperatures");

if (reply.ok) {
  /** @type {number[]} */
  const degrees = await reply.json();
  const points = degrees.map((value, hour) => `${hour * 10},${60 - value * 2}`);
  document.getElementById("chart")?.setAttribute("points", points.join(" "));
}
note?.append(
  reply.ok
    ? "Made-up readings, fetched through a tokenAuth route."
    : `The data source route answered ${reply.status}.`,
);
