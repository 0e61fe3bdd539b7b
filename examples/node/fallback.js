// The control of one agent while the server does not answer, with no jump. docs/protocol.md has the equations.
const { pack, unpack } = require("./wire");

const clip = (value, lower, upper) => Math.min(Math.max(value, lower), upper);

class Fallback {
  terms = {};
  outside = []; // for each of the last W rounds, whether x was outside the envelope

  // Takes the first response of each stream.
  attach(attached) {
    for (const name of ["gain", "x0", "u0", "lower", "upper", "slew", "envelopeLower", "envelopeUpper"]) {
      this[name] = unpack(attached[name].data);
    }
    this.W = attached.withdrawalRounds;
    this.hasLimits = [...this.slew, ...this.envelopeLower, ...this.envelopeUpper].some(Number.isFinite);
    this.trim ??= unpack(attached.trim);
    this.hear(attached.fallback);
  }

  // Takes FallbackTerms, of which an empty field has not changed.
  hear(terms) {
    for (const [name, bytes] of Object.entries(terms ?? {})) if (bytes.length) this.terms[name] = unpack(bytes);
  }

  // The plant gets the server's control u.
  follow(x, u) {
    this.#observe(x);
    this.trim = this.#baseline(x).map((baseline, i) => {
      const [lower, upper] = [this.lower[i], this.upper[i]];
      // At a bound, only this much of the trim reached the plant.
      return u[i] - (lower < u[i] && u[i] < upper ? baseline : clip(baseline, lower, upper));
    });
  }

  // This round's control. `unseenRef` is an x_ref that the server has not answered yet, if there is one.
  play(x, unseenRef) {
    const isOutside = this.#observe(x);
    const left = this.W - this.#roundsOutside();
    const { slow, authority } = this.terms;
    this.trim = this.trim.map((last, i) => {
      const wanted = isOutside ? (last * left) / (left + 1) : last + (slow[i] - last) / this.W;
      return clip(clip(wanted, last - this.slew[i], last + this.slew[i]), -authority[i], authority[i]);
    });
    return this.#baseline(x, unseenRef).map((u, i) => clip(u + this.trim[i], this.lower[i], this.upper[i]));
  }

  // The LastTrim from which the server's slew limit and envelope go on.
  lastTrim() {
    return this.hasLimits ? { trim: pack(this.trim), roundsOutside: Buffer.of(this.#roundsOutside()) } : null;
  }

  #baseline(x, unseenRef) {
    // Row i of a (p, n) matrix, times v - x0.
    const row = (gain, i, v) => v.reduce((sum, vj, j) => sum + gain[i * v.length + j] * (vj - this.x0[j]), 0);
    const { feedforward, referenceGain } = this.terms;
    return this.u0.map(
      (u0, i) => (unseenRef ? u0 + row(referenceGain, i, unseenRef) : feedforward[i]) - row(this.gain, i, x),
    );
  }

  #observe(x) {
    const isOutside = x.some((xj, j) => xj < this.envelopeLower[j] || xj > this.envelopeUpper[j]);
    this.outside = [...this.outside, isOutside].slice(-this.W);
    return isOutside;
  }

  #roundsOutside() {
    return this.outside.filter(Boolean).length;
  }
}

module.exports = { Fallback };
