// The last seconds of a stream, as each channel's least and greatest value in every pixel column of a plot.

export class Columns {
  channels = [];
  last = 0; // the newest column's number, counted by the clock
  onsets = []; // [time, code] of the triggers in view
  #id = 0;
  #values = new Float32Array(0); // a ring of (count, 2, channels)
  #asked = {};

  /** What to ask the server for. `source` names the stream; with another source, span or count, all is fetched anew. */
  request(source, span, count) {
    const fresh = source !== this.source || span !== this.span || count !== this.count;
    this.#asked = { source, span, count };
    return fresh ? `${span},${count}` : `${span},${count},${this.#id},${this.last}`;
  }

  /** Takes the answer to the last request. Returns how many columns are new. */
  accept(reply) {
    if (!reply) return 0;
    if (reply.channels) {
      Object.assign(this, this.#asked, { channels: reply.channels });
      this.#id = reply.id;
      this.#values = new Float32Array(reply.values.length);
    }
    const size = 2 * this.channels.length, added = reply.values.length / size;
    this.last = reply.last;
    this.onsets = reply.onsets ?? [];
    for (let i = 0; i < added; i++) {
      this.#values.set(reply.values.subarray(i * size, (i + 1) * size), this.#start(added - 1 - i));
    }
    return added;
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
