// The selected stream's last minute of reports.
export const SPAN_S = 60;
const GAP_S = 1.5;

export class History {
  /** {time, frequency, rocof, magnitudes}, oldest first. A row with only a time breaks the lines. */
  rows = [];

  add(trend) {
    const newest = () => this.rows.at(-1)?.time ?? -Infinity;
    if (trend.time.at(-1) < newest() - GAP_S) this.rows = [];
    const stepS = trend.time.length > 1 ? trend.time[1] - trend.time[0] : 1;
    trend.time.forEach((time, n) => {
      if (time <= newest()) return;
      if (time - newest() > GAP_S * stepS) this.rows.push({ time });
      const magnitudes = new Map(Object.entries(trend.magnitudes).map(([name, all]) => [name, all[n]]));
      this.rows.push({ time, frequency: trend.frequency_hz[n], rocof: trend.rocof_hz_s[n], magnitudes });
    });
    const oldest = newest() - SPAN_S;
    this.rows = this.rows.filter((row) => row.time >= oldest);
  }

  line(pick) {
    const newest = this.rows.at(-1)?.time;
    return { x: this.rows.map((row) => row.time - newest), y: this.rows.map(pick) };
  }
}
