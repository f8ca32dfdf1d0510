//! Functions on text. Positions count code points, as in the rest of CEL.

use md5::Md5;
use sha2::{Digest, Sha256};
use unicode_segmentation::UnicodeSegmentation;

use super::{Args, COUNT, Function, ITEMS, NUMBER, Param, TEXT, global, method};
use crate::base::text::{from_base64, to_base64, url_encoded};
use crate::expr::{Types, machine};
use crate::value::Value;

const BINARY: Param = Param::Of(Types::TEXT.or(Types::BYTES));
const LIST: Param = Param::Of(Types::LIST);

pub(super) const ALL: &[Function] = &[
    method("contains", &[TEXT, TEXT], Types::BOOL),
    method("startsWith", &[TEXT, TEXT], Types::BOOL),
    method("endsWith", &[TEXT, TEXT], Types::BOOL),
    method("charAt", &[TEXT, NUMBER], Types::TEXT),
    method("indexOf", &[TEXT, TEXT, NUMBER], Types::NUMBER).optional(1),
    method("lastIndexOf", &[TEXT, TEXT, NUMBER], Types::NUMBER).optional(1),
    method("lowerAscii", &[TEXT], Types::TEXT),
    method("upperAscii", &[TEXT], Types::TEXT),
    method("trim", &[TEXT], Types::TEXT),
    method("replace", &[TEXT, TEXT, TEXT, NUMBER], Types::TEXT).optional(1),
    method("split", &[TEXT, TEXT, NUMBER], Types::LIST).optional(1),
    method("join", &[ITEMS, TEXT], Types::TEXT).optional(1).by(join),
    method("format", &[TEXT, LIST], Types::TEXT),
    method("substring", &[TEXT, COUNT, COUNT], Types::TEXT).optional(1).by(substring),
    method("truncate", &[TEXT, COUNT], Types::TEXT).by(truncate),
    method("lower", &[TEXT], Types::TEXT).by(|a| Ok(a.text(0).to_lowercase().into())),
    method("upper", &[TEXT], Types::TEXT).by(|a| Ok(a.text(0).to_uppercase().into())),
    method("slug", &[TEXT], Types::TEXT).by(|a| Ok(slug::slugify(a.text(0)).into())),
    method("escapeHtml", &[TEXT], Types::TEXT).by(escape_html),
    method("urlEncode", &[TEXT], Types::TEXT).by(url_encode),
    method("md5", &[BINARY], Types::TEXT).by(digest::<Md5>),
    method("sha256", &[BINARY], Types::TEXT).by(digest::<Sha256>),
    global("base64.encode", &[BINARY], Types::TEXT).by(|a| Ok(to_base64(a.bytes(0)).into())),
    global("base64.decode", &[TEXT], Types::BYTES).by(decode_base64),
];

fn join(mut args: Args) -> Result<Value, String> {
    let items = args.list(0);
    // Ahead, since the result can be far larger than the arguments.
    machine::spend(items.len().saturating_mul(args.text(1).len()))?;
    if let Some(other) = items.iter().find(|item| item.as_str().is_none()) {
        Types::TEXT.admit(Types::of(other), "it")?;
    }
    Ok(Vec::from_iter(items.iter().filter_map(Value::as_str)).join(args.text(1)).into())
}

fn substring(args: Args) -> Result<Value, String> {
    let (start, length) = args.span(1)?;
    Ok(args.text(0).chars().skip(start).take(length).collect::<String>().into())
}

/// Counts what a reader sees as characters, so that no accent or emoji is cut in two.
fn truncate(args: Args) -> Result<Value, String> {
    Ok(args.text(0).graphemes(true).take(args.count_or(1, 0)?).collect::<String>().into())
}

fn escape_html(args: Args) -> Result<Value, String> {
    Ok(html_escape::encode_quoted_attribute(args.text(0)).into_owned().into())
}

fn url_encode(args: Args) -> Result<Value, String> {
    Ok(url_encoded(args.text(0)).to_string().into())
}

fn digest<D: Digest>(args: Args) -> Result<Value, String> {
    Ok(hex::encode(D::digest(args.bytes(0))).into())
}

fn decode_base64(args: Args) -> Result<Value, String> {
    Ok(Value::Bytes(from_base64(args.text(0)).ok_or("the text is not base64")?))
}
