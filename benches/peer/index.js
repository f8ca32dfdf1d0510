// A count and a sum of ratings, in the two usual ways that survive redelivery.
const { initializeApp } = require("firebase-admin/app");
const { FieldValue, Timestamp, getFirestore } = require("firebase-admin/firestore");
const { onDocumentWritten } = require("firebase-functions/v2/firestore");

const SOURCE = { document: "restaurants/{restaurant}/ratings/{rating}", retry: true };
const WEEK_MS = 7 * 24 * 60 * 60 * 1000;
const ALREADY_EXISTS = 6;

const db = getFirestore(initializeApp());

/**
 * The writes that an event calls for, or null if it moves neither total.
 * @param {Parameters<ReturnType<typeof onDocumentWritten<string>>["run"]>[0]} event
 */
function plan({ id, data, params }) {
  if (!data) return null;
  const count = Number(data.after.exists) - Number(data.before.exists);
  const sum = (data.after.get("rating") ?? 0) - (data.before.get("rating") ?? 0);
  if (count === 0 && sum === 0) return null;
  return {
    marker: db.doc(`events/${id}`),
    expiry: { expireAt: Timestamp.fromMillis(Date.now() + WEEK_MS) },
    target: db.doc(`restaurants/${params.restaurant}`),
    totals: { count: FieldValue.increment(count), sum: FieldValue.increment(sum) },
  };
}

// One commit, which fails as a whole if the event's marker is already there.
exports.batch = onDocumentWritten(SOURCE, async (event) => {
  const writes = plan(event);
  if (!writes) return;
  try {
    await db
      .batch()
      .create(writes.marker, writes.expiry)
      .set(writes.target, writes.totals, { merge: true })
      .commit();
  } catch (error) {
    if (/** @type {{code?: number}} */ (error).code !== ALREADY_EXISTS) throw error;
  }
});

// A transaction that looks for the marker first. It does not read the target,
// which would make concurrent events wait for each other's locks.
exports.transaction = onDocumentWritten(SOURCE, async (event) => {
  const writes = plan(event);
  if (!writes) return;
  await db.runTransaction(async (tx) => {
    if ((await tx.get(writes.marker)).exists) return;
    tx.set(writes.marker, writes.expiry).set(writes.target, writes.totals, { merge: true });
  });
});
