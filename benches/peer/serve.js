// Serves the handler named by FUNCTION_TARGET on the Functions Framework's own
// server. The framework's command cannot be told to bind loopback only.
if (!process.env.FIRESTORE_EMULATOR_HOST) throw new Error("FIRESTORE_EMULATOR_HOST is not set");
// Google's client would otherwise look for a metadata server.
process.env.METADATA_SERVER_DETECTION = "none";

const { cloudEvent } = require("@google-cloud/functions-framework");
const { getTestServer } = require("@google-cloud/functions-framework/testing");
const handlers = { ...require("./index.js"), ...require("./relations.js"), ...require("./send.js") };

for (const [name, handler] of Object.entries(handlers)) {
  cloudEvent(name, /** @type {(event: unknown) => unknown} */ (handler));
}
getTestServer(process.env.FUNCTION_TARGET ?? "batch").listen(Number(process.env.PORT), "127.0.0.1");
