// Does one thing with an official client, against a stand-in on loopback:
// node clients.js NAME PORT JSON
const https = require("node:https");
const net = require("node:net");

const [name, port, text] = process.argv.slice(2);
const input = JSON.parse(text);
const host = "127.0.0.1";

const clients = {
  async fcm() {
    const { initializeApp } = require("firebase-admin/app");
    const { getMessaging } = require("firebase-admin/messaging");
    // It has no setting for another host, so each of its connections is made here.
    const httpAgent = new https.Agent();
    httpAgent.createConnection = () => net.connect(Number(port), host);
    const credential = { getAccessToken: async () => ({ access_token: "owner", expires_in: 3600 }) };
    const messaging = getMessaging(initializeApp({ projectId: input.project, credential, httpAgent }));
    const outcomes = [];
    for (const message of input.messages) {
      outcomes.push(await messaging.send(message).then(() => "sent", (error) => error.code));
    }
    return outcomes;
  },

  async algolia() {
    const hosts = [{ url: `${host}:${port}`, accept: "readWrite", protocol: "http" }];
    const client = require("algoliasearch").algoliasearch("APP", input.key, { hosts });
    const [indexName, objectID] = ["all", "a"];
    await client.saveObjects({ indexName, objects: [{ ...input.record, objectID }] });
    await client.getObjects({ requests: [{ indexName, objectID }] });
    await client.deleteObjects({ indexName, objectIDs: [objectID] });
  },

  async typesense() {
    const { Client } = require("typesense");
    const client = new Client({ nodes: [{ url: `http://${host}:${port}` }], apiKey: input.key });
    const documents = client.collections("all").documents();
    await documents.import([{ id: "a", ...input.record }], { action: "upsert" });
    await documents.export({ filter_by: "id:[a]" });
    await documents.delete({ filter_by: "id:[a]" });
  },

  async verify() {
    const { Webhook } = require("standardwebhooks");
    return input.map(({ secret, body, headers }) => {
      try {
        return new Webhook(secret).verify(body, headers);
      } catch (error) {
        return error.message;
      }
    });
  },
};

clients[name]().then((result) => process.stdout.write(JSON.stringify(result ?? null), () => process.exit()));
