//! Compiles `proto/` with protox, so that no `protoc` is needed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let descriptors = protox::compile(["afterwrite/event.proto"], ["proto"])?;
    prost_build::Config::new()
        .extern_path(".google.firestore.v1", "::gcloud_sdk::google::firestore::v1")
        .compile_fds(descriptors)?;
    Ok(())
}
