// Submits an exposure-response job and prints its curve as JSON lines. It needs protos/ and nothing in Python.
//
//   node erf.js HOST:PORT TABLE SETTINGS
//
// SETTINGS is an ErfSpec in JSON. DISTCAR_TOKEN and DISTCAR_CA are used if they are set.
import { randomUUID } from "node:crypto";
import { createReadStream, readFileSync, statSync } from "node:fs";
import { basename } from "node:path";
import { Readable } from "node:stream";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";

const [server, table, settings] = process.argv.slice(2);
const { DISTCAR_TOKEN: token, DISTCAR_CA: ca } = process.env;

const definition = loadSync("distcar/v1/service.proto", {
  includeDirs: [fileURLToPath(new URL("../../protos", import.meta.url))],
  keepCase: true,
  enums: String,
  defaults: true,
});
const { JobService } = grpc.loadPackageDefinition(definition).distcar.v1;
const client = new JobService(server, ca ? grpc.credentials.createSsl(readFileSync(ca)) : grpc.credentials.createInsecure());
const metadata = new grpc.Metadata();
if (token) metadata.set("authorization", `Bearer ${token}`);

async function* parts(path) {
  yield { header: { name: basename(path), size_bytes: statSync(path).size } };
  for await (const chunk of createReadStream(path)) yield { chunk };
}

const { upload_id } = await new Promise((resolve, reject) => {
  const call = client.Upload(metadata, (error, response) => (error ? reject(error) : resolve(response)));
  Readable.from(parts(table)).pipe(call);
});

const erf = JSON.parse(settings);
erf.study = { ...erf.study, table: { upload_id } };
let { job } = await promisify(client.SubmitJob).call(client, { spec: { erf }, request_id: randomUUID() }, metadata);
await promisify(client.DeleteUpload).call(client, { upload_id }, metadata);

for await ({ job } of client.WatchJob({ job_id: job.id }, metadata)) {
  console.error(job.id, job.state, job.progress?.stage ?? "");
}
if (job.state !== "STATE_SUCCEEDED") throw new Error(job.error?.message ?? job.state);

for await (const batch of client.ReadTable({ job_id: job.id, table: "TABLE_ERF" }, metadata)) {
  for (const point of batch.erf) console.log(JSON.stringify(point));
}
client.close();
