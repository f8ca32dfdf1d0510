//! The `afterwrite` command: the service with rules, and no Rust handlers.

#[tokio::main]
async fn main() -> std::process::ExitCode {
    afterwrite::Service::new().run().await
}
