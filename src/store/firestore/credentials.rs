//! Who the service is to Google, or to an emulator.

use std::sync::Arc;

use axum::http::{Extensions, HeaderMap, HeaderValue, header};
use gcloud_sdk::GoogleAuthHeaders;
use gcloud_sdk::google_cloud_auth::credentials::{
    self, CacheableResource, CredentialsProvider, EntityTag,
};
use gcloud_sdk::google_cloud_auth::errors::CredentialsError;
use tokio::sync::OnceCell;

pub(super) const FIX: &str = "run `gcloud auth application-default login`, set \
    GOOGLE_APPLICATION_CREDENTIALS, or set FIRESTORE_EMULATOR_HOST to use the emulator";

/// Looked up on first use, and never for an emulator.
#[derive(Default)]
pub(crate) struct Credentials {
    emulated: bool,
    loaded: OnceCell<GoogleAuthHeaders>,
}

impl Credentials {
    pub(crate) fn new(emulated: bool) -> Self {
        Self { emulated, loaded: OnceCell::new() }
    }

    pub(super) async fn load(&self) -> Result<GoogleAuthHeaders, String> {
        match self.emulated {
            true => Ok(credentials::Credentials::from(Owner).into()),
            false => GoogleAuthHeaders::from_adc().await.map_err(missing),
        }
    }

    /// The headers that sign one HTTP request.
    pub(crate) async fn headers(&self) -> Result<Arc<HeaderMap>, String> {
        self.loaded.get_or_try_init(|| self.load()).await?.headers().await.map_err(missing)
    }
}

fn missing(error: gcloud_sdk::error::Error) -> String {
    format!("no usable Google credentials ({error}); {FIX}")
}

/// The token with which the emulators skip security rules.
#[derive(Debug)]
struct Owner;

impl CredentialsProvider for Owner {
    async fn headers(
        &self,
        _: Extensions,
    ) -> Result<CacheableResource<HeaderMap>, CredentialsError> {
        let data = HeaderMap::from_iter([(
            header::AUTHORIZATION,
            HeaderValue::from_static("Bearer owner"),
        )]);
        Ok(CacheableResource::New { entity_tag: EntityTag::new(), data })
    }

    async fn universe_domain(&self) -> Option<String> {
        None
    }
}
