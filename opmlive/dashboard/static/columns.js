// The last seconds of a stream, as each channel's least and greatest value in every pixel column of a plot.

export class Columns {
  channels = [];
  last = 0; // the newest column's number, counted by the clock
  onsets = []; // [time, name] of the events in view
  bad = []; // [start, stop, cause] of the spans in view that cannot be trusted
  #values = new Float32Array(0); // a ring of (count, 2, channels)

  /** Takes in the `source` stream's part of each frame. Returns how many columns are new. */
  accept(frames, source) {
    const parts = frames.map((frame) => frame[source]).filter(Boolean);
    return parts.reduce((added, part) => added + this.#add(part, source), 0);
  }

  #add({ channels, span, last, values, onsets = [], bad = [] }, source) {
    if (channels) { // the picture begins anew, and comes whole
      Object.assign(this, { source, channels, span, count: values.length / (2 * channels.length), onsets: [], bad: [] });
      this.#values = new Float32Array(values.length);
    }
    const size = 2 * this.channels.length, added = values.length / size;
    this.last = last;
    for (let i = 0; i < added; i++) this.#values.set(values.subarray(i * size, (i + 1) * size), this.#start(added - 1 - i));
    const oldest = (last / this.count - 1) * this.span, newest = this.onsets.at(-1)?.[0] ?? -Infinity;
    this.onsets = [...this.onsets.filter(([time]) => time > oldest), ...onsets.filter(([time]) => time > newest)];
    this.bad = [...this.bad.filter(([start, stop]) => stop > oldest && !bad.some(([again]) => again === start)), ...bad];
    return added;
  }

  /** Whether the column that is `age` before the newest lies in a bad span. */
  isBad(age) {
    const step = this.span / this.count, time = (this.last - age) * step;
    return this.bad.some(([start, stop]) => start < time + step && stop > time);
  }

  #start(age) {
    return ((((this.last - age) % this.count) + this.count) % this.count) * 2 * this.channels.length;
  }

  /** The column that is `age` before the newest: every channel's least value, then every channel's greatest. */
  column(age) {
    const start = this.#start(age);
    return this.#values.subarray(start, start + 2 * this.channels.length);
  }

  /** Each channel's least and greatest value in view; infinite for one that has none. */
  ranges() {
    const n = this.channels.length, values = this.#values;
    const low = new Float32Array(n).fill(Infinity), high = new Float32Array(n).fill(-Infinity);
    for (let start = 0; start < values.length; start += 2 * n) {
      for (let i = 0; i < n; i++) {
        if (values[start + i] < low[i]) low[i] = values[start + i];
        if (values[start + n + i] > high[i]) high[i] = values[start + n + i];
      }
    }
    return { low, high };
  }
}
