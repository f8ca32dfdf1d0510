//! Values as bytes that sort as they do, so that one index can order by several.

use super::Value;

/// No key is the start of another, so keys can be joined, and inverted for the opposite order.
/// Bookkeeping stores them, so they must never change.
pub(crate) fn sort_key(value: &Value, key: &mut Vec<u8>) {
    key.push(value.type_rank() + 1);
    match value {
        Value::Null => {}
        Value::Bool(b) => key.push(u8::from(*b)),
        Value::Integer(n) => {
            // Past 2^53 the nearest double is off, by 1,024 at the most.
            let rest = i128::from(*n) - (*n as f64) as i128;
            number(*n as f64, rest as i16, key);
        }
        Value::Double(x) => number(*x, 0, key),
        Value::Timestamp(time) => key.extend((time.as_micros() ^ i64::MIN).to_be_bytes()),
        Value::String(string) => text(string.as_bytes(), key),
        Value::Bytes(bytes) => text(bytes, key),
        Value::Reference(name) => {
            sequence(name.split('/'), key, |id, key| text(id.as_bytes(), key))
        }
        Value::GeoPoint { latitude, longitude } => {
            [latitude, longitude].into_iter().for_each(|x| number(*x, 0, key));
        }
        Value::Array(items) => sequence(items, key, sort_key),
        Value::Vector(items) => {
            key.extend((items.len() as u64).to_be_bytes());
            items.iter().for_each(|x| number(*x, 0, key));
        }
        Value::Map(fields) => sequence(fields, key, |(name, value), key| {
            text(name.as_bytes(), key);
            sort_key(value, key);
        }),
    }
}

fn number(x: f64, rest: i16, key: &mut Vec<u8>) {
    let bits = match x {
        _ if x.is_nan() => 0,
        _ if x < 0.0 => !x.to_bits(),
        _ => x.to_bits() | 1 << 63,
    };
    key.extend(bits.to_be_bytes());
    key.extend((rest ^ i16::MIN).to_be_bytes());
}

fn text(bytes: &[u8], key: &mut Vec<u8>) {
    for &byte in bytes {
        key.push(byte);
        key.extend((byte == 0).then_some(1));
    }
    key.extend([0, 0]);
}

fn sequence<T>(items: impl IntoIterator<Item = T>, key: &mut Vec<u8>, each: fn(T, &mut Vec<u8>)) {
    for item in items {
        key.push(1);
        each(item, key);
    }
    key.push(0);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::value::Timestamp;

    fn any(rng: &mut fastrand::Rng, depth: u8) -> Value {
        let doubles = [f64::NAN, f64::NEG_INFINITY, -1.5, -0.0, 0.0, 1.0, 2f64.powi(63), 1e300];
        let integers = [i64::MIN, -2, 0, 1, (1 << 53) + 1, 1 << 53, i64::MAX - 1, i64::MAX];
        let text: String = (0..rng.u8(0..3))
            .map(|_| rng.choice(['\0', '\u{1}', '/', '-', 'é']).unwrap())
            .collect();
        let (x, length) = (rng.choice(doubles).unwrap(), rng.usize(0..3));
        match rng.u8(0..if depth > 0 { 14 } else { 10 }) {
            0 => Value::Null,
            1 => rng.bool().into(),
            2 => rng.choice(integers).unwrap().into(),
            3 => x.into(),
            4 => Timestamp::from_micros(rng.i64(-2..2)).into(),
            5 => text.into(),
            6 => Value::Bytes(text.into()),
            7 => Value::Reference(text),
            8 => Value::GeoPoint { latitude: x, longitude: length as f64 },
            9 => Value::Vector(vec![x; length]),
            10 | 11 => Value::Array((0..length).map(|_| any(rng, depth - 1)).collect()),
            _ => Value::Map((0..length).map(|n| (text.repeat(n), any(rng, depth - 1))).collect()),
        }
    }

    fn key(value: &Value) -> Vec<u8> {
        let mut key = Vec::new();
        sort_key(value, &mut key);
        key
    }

    #[test]
    fn keys_sort_as_their_values_and_none_starts_another() {
        let mut rng = fastrand::Rng::with_seed(1);
        let values: Vec<_> = (0..500).map(|_| any(&mut rng, 2)).map(|v| (key(&v), v)).collect();
        for ((a, x), (b, y)) in values.iter().flat_map(|a| values.iter().map(move |b| (a, b))) {
            assert_eq!(a.cmp(b), x.order(y), "{x:?} and {y:?}");
            assert!(a == b || !a.starts_with(b), "{x:?} and {y:?}");
        }
    }

    #[test]
    fn a_key_is_what_it_always_was() {
        let value = Value::Array(vec![1.into(), "a".into()]);
        assert_eq!(hex::encode(key(&value)), "090103bff00000000000008000010561000000");
    }
}
