//! `[claims.NAME]`: a document mirrored into a user's custom claims.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::event::{Document, Kind, fields_of};
use crate::expr::Scope;
use crate::route::Selection;
use crate::rule::once::{Act, Inputs, Occasion};
use crate::rule::{
    Compiler, Cx, Effect, Fires, How, Outcome, Plan, Report, Requirements, Role, Rule, Spec,
    Written, duplicate,
};
use crate::store::{At, Conflicts, Edit, Guard, Write};
use crate::value::FieldPath;
use crate::value::json::Form;
use crate::{Error, Result};

const STAMP: &str = "_lastCommitted";
const MAX_BYTES: usize = 1000;
const RESERVED: &str =
    "acr amr at_hash aud auth_time azp cnf c_hash exp firebase iat iss jti nbf nonce sub";

/// Mirrors a document into the Firebase Auth custom claims of the user whose UID is its ID.
#[derive(Default, Deserialize, JsonSchema)]
pub(super) struct ClaimsSpec {}

impl Spec for ClaimsSpec {
    const KIND: &str = "claims";
    const REQUIRES: Requirements =
        Requirements { roles: &[Role::UpdateUsers], ..Requirements::NONE };

    fn compile(self, _: &mut Compiler) -> Option<Box<dyn Rule>> {
        Some(Occasion::always(&Kind::ALL, Claims))
    }
}

struct Claims;

fn claims_of(document: Option<&Document>) -> Result<String> {
    let mut fields = fields_of(document).clone();
    fields.remove(STAMP);
    if let Some(name) = RESERVED.split(' ').find(|name| fields.contains_key(*name)) {
        return Err(Error::park(format!("`{name}` is a reserved claim; rename the field")));
    }
    match Form::Plain.encode_fields(&fields).to_string() {
        json if json.len() > MAX_BYTES => Err(Error::park(format!(
            "the claims take {} bytes, and Firebase Auth allows {MAX_BYTES}",
            json.len()
        ))),
        json => Ok(json),
    }
}

/// Auth has no preconditions, so this sends the document as it is now, never the event's, and
/// looks again afterwards. Whichever instance sends last also sees any newer state. A
/// duplicate is sent too: an earlier delivery may have died between sending and looking.
async fn mirror(cx: &Cx<'_>) -> Result<Report> {
    let (path, mut sent, mut conflicts) = (cx.change.path(), None, Conflicts::default());
    let paths = [path.clone(), cx.dedup_path()];
    loop {
        let mut found = cx.db().get_all(&paths, &At::Now).await?.items.into_iter();
        let (document, handled) = (found.next().flatten(), found.next().flatten().is_some());
        let claims = claims_of(document.as_ref())?;
        if sent.as_ref() != Some(&claims) {
            if !cx.site.auth.set_claims(path.id(), &claims).await? && document.is_some() {
                return Err(Error::park(format!("Firebase Auth has no user `{}`", path.id())));
            }
            sent = Some(claims);
            if handled {
                continue;
            }
        } else if handled {
            return Ok(duplicate());
        }
        let (write, detail) = match &document {
            Some(_) => (
                Write::merge(path.clone(), vec![(FieldPath::of([STAMP]), Edit::ServerTimestamp)]),
                "set",
            ),
            // Deleting nothing is a way to require that there is still nothing.
            None => (Write::delete(path.clone()), "cleared"),
        };
        let write = write.only_if(Guard::unchanged(document.as_ref()));
        let committed = cx.db().commit(cx.once([write]).await?).await;
        if conflicts.passed(committed).await? {
            return Ok(Outcome::Applied.because(format!("{detail} the claims of {}", path.id())));
        }
    }
}

impl Act for Claims {
    fn effect(&self, source: &Selection) -> Option<Effect> {
        let stamp = FieldPath::of([STAMP]);
        Some(Effect {
            certain: true,
            place: Some(source.clone()),
            fields: vec![Written::any(&stamp, How::Receipt)],
            fires: Fires::OnAllBut(vec![stamp]),
            exclusive: true,
            ..Effect::default()
        })
    }

    fn inputs(&self) -> Inputs<'_> {
        Inputs { stamps: true, ..Inputs::default() }
    }

    fn plan<'a>(&'a self, cx: &'a Cx<'a>, _: &Scope) -> Plan<'a> {
        let echo =
            cx.change.kind() == Kind::Updated && cx.change.changed() == [FieldPath::of([STAMP])];
        match echo {
            true => Plan::Done(Outcome::Unchanged.because(format!("only `{STAMP}` changed"))),
            false => Plan::run(mirror(cx)),
        }
    }
}
