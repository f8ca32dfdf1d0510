// One change that affects many documents, as Google's client library would have it done.
const { getFirestore } = require("firebase-admin/firestore");
const { onDocumentDeleted, onDocumentUpdated } = require("firebase-functions/v2/firestore");

// By default a BulkWriter starts at 500 writes a second.
const OPTIONS = { throttling: process.env.THROTTLING !== "off" };

exports.rename = onDocumentUpdated({ document: "users/{uid}", retry: true }, async (event) => {
  const authorName = event.data?.after.get("name");
  if (authorName === event.data?.before.get("name")) return;
  const db = getFirestore();
  const writer = db.bulkWriter(OPTIONS);
  const posts = db.collection("posts").where("authorId", "==", event.params.uid).select();
  const stream = /** @type {AsyncIterable<unknown>} */ (posts.stream());
  for await (const post of stream) {
    const { ref } = /** @type {import("firebase-admin/firestore").DocumentSnapshot} */ (post);
    writer.update(ref, { authorName });
  }
  await writer.close();
});

exports.deleteTree = onDocumentDeleted({ document: "trees/{tree}", retry: true }, async (event) => {
  const db = getFirestore();
  await db.recursiveDelete(db.doc(`trees/${event.params.tree}`), db.bulkWriter(OPTIONS));
});
