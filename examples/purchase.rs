//! Pays for each purchase once, and never overdraws: `cargo run --example purchase -- dev`.

use std::process::ExitCode;

use afterwrite::{Created, Error, Event, Params, Result, Service, Tx, Update, escape_id};
use serde::Deserialize;

#[derive(Deserialize)]
struct Purchase {
    product: String,
}

#[derive(Deserialize)]
struct Product {
    price: u32,
}

#[derive(Deserialize)]
struct User {
    balance: i64,
}

#[derive(Deserialize)]
struct Path {
    uid: String,
}

async fn pay(
    Created(purchase): Created<Purchase>,
    Params(path): Params<Path>,
    event: Event,
    tx: Tx,
) -> Result {
    let product = tx.get::<Product>(format!("products/{}", escape_id(&purchase.product))).await?;
    // Parked, so that it can be replayed once the product is there.
    let price = i64::from(product.ok_or_else(|| Error::park("there is no such product"))?.price);

    let account = format!("users/{}", path.uid);
    if tx.get::<User>(&account).await?.is_none_or(|user| user.balance < price) {
        return tx.update(event.path, Update::new().set("status", "declined"));
    }
    tx.update(account, Update::new().increment("balance", -price))?;
    tx.update(event.path, Update::new().set("status", "paid").server_timestamp("paidAt"))
}

fn service() -> Service {
    Service::new().config_text("").on_created("pay", "users/{uid}/purchases/{id}", pay)
}

#[tokio::main]
async fn main() -> ExitCode {
    service().run().await
}

#[cfg(test)]
mod tests {
    use afterwrite::{Outcome, Result, TestBed};
    use serde_json::{Value, json};

    #[tokio::test]
    async fn a_purchase_is_paid_once_and_only_if_there_is_money() -> Result {
        let bed = TestBed::new(super::service())?;
        bed.set("products/tea", &json!({"price": 7})).await?;
        bed.set("users/ada", &json!({"balance": 10})).await?;

        bed.set("users/ada/purchases/1", &json!({"product": "tea"})).await?;
        assert_eq!(bed.redeliver().await[0].outcome, Outcome::Duplicate);
        bed.set("users/ada/purchases/2", &json!({"product": "tea"})).await?;

        assert_eq!(bed.get::<Value>("users/ada").await?, Some(json!({"balance": 3})));
        assert_eq!(bed.get::<Value>("users/ada/purchases/2").await?.unwrap()["status"], "declined");
        Ok(())
    }
}
