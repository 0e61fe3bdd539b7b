// A plant in Node.js, written from control.proto alone. It prints each round's state and control as JSON.
//
//   npm install
//   node plant.js 127.0.0.1:50051 [ROUNDS]
//
// Set DDFC_TOKEN if the server wants a bearer token.
const path = require("node:path");
const { promisify } = require("node:util");
const grpc = require("@grpc/grpc-js");
const protoLoader = require("@grpc/proto-loader");

const PROTO = path.join(__dirname, "../../protos/ddfc/v1/control.proto");
const { ControlService } = grpc.loadPackageDefinition(protoLoader.loadSync(PROTO, { longs: Number })).ddfc.v1;

// A cart with friction, pushed by a sine: x' = A x + B (u + push).
const A = [[1, 0.1], [0, 0.95]];
const B = [[0.005], [0.1]];
const push = (round) => Math.sin(0.2 * round);
const dot = (row, vector) => row.reduce((sum, entry, i) => sum + entry * vector[i], 0);

function pack(numbers) {
  const bytes = Buffer.alloc(8 * numbers.length);
  numbers.forEach((number, i) => bytes.writeDoubleLE(number, 8 * i));
  return bytes;
}
const unpack = (bytes) => Array.from({ length: bytes.length / 8 }, (_, i) => bytes.readDoubleLE(8 * i));
const matrix = (rows) => ({ shape: [rows.length, rows[0].length], data: pack(rows.flat()) });

async function main(target = "127.0.0.1:50051", rounds = 500) {
  const client = new ControlService(target, grpc.credentials.createInsecure(), { "grpc.enable_http_proxy": 0 });
  const metadata = new grpc.Metadata();
  if (process.env.DDFC_TOKEN) metadata.set("authorization", `Bearer ${process.env.DDFC_TOKEN}`);
  const call = (method, request) => promisify(client[method]).call(client, request, metadata);

  const { session } = await call("CreateSession", { spec: { dynamics: { a: matrix(A), b: matrix(B) } } });

  // Every request gets exactly one response, in order.
  const stream = client.Control(metadata);
  const responses = stream[Symbol.asyncIterator]();
  async function exchange(request) {
    stream.write(request);
    const { value, done } = await responses.next();
    if (done) throw new Error("the server ended the stream");
    if (value.rejection) throw new Error(value.rejection.message);
    return value;
  }
  const { attached } = await exchange({ attach: { session: session.name } });

  let x = [1, 0];
  const first = (attached.round ?? 0) + 1;
  for (let round = first; round < first + Number(rounds); round++) {
    const step = { round, x: pack(x) };
    // Halfway, say that control has become cheap. A cost stays in force until the next one.
    if (round === Math.floor(rounds / 2)) step.cost = { terms: [{ quadratic: { r: matrix([[0.1]]) } }] };
    const u = unpack((await exchange({ step })).reply.u);
    console.log(JSON.stringify({ round, x, u }));
    x = A.map((row, i) => dot(row, x) + dot(B[i], [u[0] + push(round)]));
  }

  stream.end();
  await responses.next();
  await call("DeleteSession", { name: session.name });
  client.close();
}

main(...process.argv.slice(2)).catch((error) => {
  console.error(error.message);
  process.exit(1);
});
