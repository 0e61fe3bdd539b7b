// One agent's control stream, with deadlines and resuming.
//
// A step that has been sent cannot be taken back. So it stays outstanding, over as many streams as it takes,
// while the plant goes on with the fallback and sends nothing. The next step declares those samples as dropped.
const { randomUUID } = require("node:crypto");
const { setTimeout: sleep } = require("node:timers/promises");
const { Fallback } = require("./fallback");
const { isOutage, pack, unpack } = require("./wire");

const RETRY_MS = 100;
const REPORT_MS = 250;

class Loop {
  #service;
  #attach;
  #stream;
  #responses;
  #isClosed = false;
  #fallback = new Fallback();
  #round; // of the last sample, sent or not
  #serverRound;
  #attachedRound;
  #outstanding = null;
  #applied; // the last control, if it was the fallback
  #inForce = {}; // the cost and xRef
  #confirmed = {}; // those that the server is known to have
  #fallbacks = 0; // since the last report, as are the trips
  #trips = [];
  #reportedAt = 0;

  static async attach(service, session, agent = 0) {
    const loop = new Loop();
    loop.#service = service;
    loop.#attach = { session, agents: [agent], attachmentId: randomUUID() };
    await loop.#open();
    loop.#round = loop.#serverRound;
    return loop;
  }

  // Gives { round, u, fallback } within `deadline` milliseconds. `cost` and `xRef` stay in force until the next;
  // the cost may name no reference of its own. After an error, such as a rejection or fencing, the loop is over.
  async step(x, { deadline, cost, xRef }) {
    const round = ++this.#round;
    if (cost) this.#inForce.cost = cost;
    if (xRef && String(xRef) !== String(this.#inForce.xRef)) this.#inForce.xRef = [...xRef];

    let timer, reply;
    const expiry = new Promise((resolve) => (timer = setTimeout(resolve, deadline)));
    try {
      if (this.#outstanding) await Promise.race([this.#outstanding, expiry]);
      if (!this.#outstanding) {
        this.#outstanding = this.#settle(this.#request(round, x), { ...this.#inForce });
        reply = await Promise.race([this.#outstanding, expiry]);
      }
    } finally {
      clearTimeout(timer);
    }

    if (reply) {
      this.#fallback.follow(x, unpack(reply.u));
      this.#applied = null;
      return { round, u: unpack(reply.u), fallback: false };
    }
    const unseenRef = this.#inForce.xRef === this.#confirmed.xRef ? null : this.#inForce.xRef;
    const u = this.#fallback.play(x, unseenRef);
    this.#applied = pack(u);
    this.#fallbacks++;
    return { round, u, fallback: true };
  }

  close() {
    this.#isClosed = true;
    this.#stream?.cancel();
  }

  #request(round, x) {
    const step = { round, x: pack(x), applied: this.#applied, lastTrim: this.#fallback.lastTrim(), hasDeadline: true };
    if (this.#fallbacks || performance.now() - this.#reportedAt > REPORT_MS) {
      const roundTrip = this.#trips.reduce((sum, trip) => sum + trip / this.#trips.length, 0);
      step.report = { fallbacks: this.#fallbacks, roundTrip, worstRoundTrip: Math.max(0, ...this.#trips) };
      [this.#fallbacks, this.#trips, this.#reportedAt] = [0, [], performance.now()];
    }
    return step;
  }

  // Sends the step until it is answered.
  async #settle(step, inForce) {
    let response;
    while (!response) {
      try {
        if (!this.#stream) await this.#open();
        step.dropped = Math.max(step.round - this.#serverRound - 1, 0);
        if (inForce.cost !== this.#confirmed.cost) step.cost = inForce.cost;
        if (inForce.xRef !== this.#confirmed.xRef) step.reference = { x: pack(inForce.xRef) };
        const written = performance.now();
        response = await this.#exchange({ step });
        this.#trips.push((performance.now() - written) / 1000);
      } catch (error) {
        if (!isOutage(error)) throw error;
        this.#stream?.cancel();
        this.#stream = null;
        await sleep(RETRY_MS);
        if (this.#isClosed) return null;
      }
    }
    if (response.rejection) throw new Error(response.rejection.message);
    // The terms in a repeated reply are older than those of Attached.
    if (step.round > this.#attachedRound) this.#fallback.hear(response.reply.fallback);
    [this.#serverRound, this.#confirmed, this.#outstanding] = [step.round, inForce, null];
    return response.reply;
  }

  async #open() {
    this.#stream = this.#service.control();
    this.#stream.on("error", () => {}); // the next read throws it
    this.#responses = this.#stream[Symbol.asyncIterator]();
    const { attached } = await this.#exchange({ attach: this.#attach });
    Object.assign(this.#attach, { resume: true, fencingToken: attached.fencingToken });
    if (Number(attached.round) !== this.#serverRound) this.#confirmed = {};
    this.#serverRound = this.#attachedRound = Number(attached.round);
    this.#fallback.attach(attached);
  }

  // Every request gets exactly one response, in order.
  async #exchange(request) {
    this.#stream.write(request);
    const { value, done } = await this.#responses.next();
    if (done) throw new Error("the server ended the stream");
    return value;
  }
}

module.exports = { Loop };
