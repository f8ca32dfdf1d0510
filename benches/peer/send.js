// A webhook for each new document, in the cheapest way that a redelivery does not repeat.
// It loses the request if it dies between the two steps; closing that gap takes a second write.
const { Timestamp, getFirestore } = require("firebase-admin/firestore");
const { onDocumentCreated } = require("firebase-functions/v2/firestore");

const WEEK_MS = 7 * 24 * 60 * 60 * 1000;
const ALREADY_EXISTS = 6;

exports.send = onDocumentCreated({ document: "orders/{order}", retry: true }, async (event) => {
  const marker = getFirestore().doc(`events/${event.id}`);
  try {
    await marker.create({ expireAt: Timestamp.fromMillis(Date.now() + WEEK_MS) });
  } catch (error) {
    if (/** @type {{code?: number}} */ (error).code === ALREADY_EXISTS) return;
    throw error;
  }
  try {
    const reply = await fetch(String(process.env.HOOK_URL), {
      method: "POST",
      headers: { "content-type": "application/json", "idempotency-key": event.id },
      body: JSON.stringify({ order: event.params.order, text: event.data?.get("text") }),
    });
    await reply.arrayBuffer();
    if (!reply.ok) throw new Error(`the receiver answered ${reply.status}`);
  } catch (error) {
    await marker.delete();
    throw error;
  }
});
