//! Who the service is to Google, or to an emulator.

use std::sync::{Arc, Mutex};

use axum::http::{Extensions, HeaderMap, HeaderValue, header};
use gcloud_sdk::google_cloud_auth::credentials::{
    self, CacheableResource, CredentialsProvider, EntityTag,
};
use gcloud_sdk::google_cloud_auth::errors::CredentialsError;
use gcloud_sdk::{GoogleAuthHeaders, IdTokenAudience};

use crate::base::sync::lock;

pub(super) const FIX: &str = "run `gcloud auth application-default login`, set \
    GOOGLE_APPLICATION_CREDENTIALS, or set FIRESTORE_EMULATOR_HOST to use the emulator";

/// An access token, which never shows in a dump.
#[derive(Clone, Debug)]
pub(crate) struct Token(HeaderValue);

impl Token {
    pub(crate) fn new(token: &str) -> Option<Self> {
        let mut value = HeaderValue::try_from(format!("Bearer {token}")).ok()?;
        value.set_sensitive(true);
        Some(Self(value))
    }

    /// The one with which the emulators skip security rules.
    pub(crate) fn owner() -> Self {
        Self(HeaderValue::from_static("Bearer owner"))
    }

    pub(crate) fn headers(&self) -> HeaderMap {
        HeaderMap::from_iter([(header::AUTHORIZATION, self.0.clone())])
    }
}

/// What tokens are for.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) enum Purpose {
    #[default]
    Cloud,
    Scopes(&'static [&'static str]),
    /// ID tokens.
    Audience(String),
}

/// A given token, or else Application Default Credentials, which are looked up on first use.
#[derive(Default)]
pub(crate) struct Credentials {
    token: Option<Token>,
    purpose: Purpose,
    loaded: Mutex<Option<Arc<GoogleAuthHeaders>>>,
}

impl Credentials {
    pub(crate) fn new(token: Option<Token>) -> Self {
        Self { token, ..Self::default() }
    }

    pub(crate) fn for_purpose(purpose: Purpose) -> Self {
        Self { purpose, ..Self::default() }
    }

    pub(super) async fn load(&self) -> Result<GoogleAuthHeaders, String> {
        let loaded = match (&self.token, &self.purpose) {
            (Some(token), _) => Ok(credentials::Credentials::from(token.clone()).into()),
            (_, Purpose::Cloud) => GoogleAuthHeaders::from_adc().await,
            (_, Purpose::Scopes(scopes)) => {
                GoogleAuthHeaders::from_adc_with_scopes(
                    scopes.iter().map(|&it| it.into()).collect(),
                )
                .await
            }
            (_, Purpose::Audience(url)) => {
                GoogleAuthHeaders::id_token_from_adc(&IdTokenAudience::new(url)).await
            }
        };
        loaded.map_err(missing)
    }

    /// The headers that sign one HTTP request.
    pub(crate) async fn headers(&self) -> Result<Arc<HeaderMap>, String> {
        let known = lock(&self.loaded).clone();
        let source = match known {
            Some(source) => source,
            None => {
                let source = Arc::new(self.load().await?);
                lock(&self.loaded).get_or_insert(source).clone()
            }
        };
        source.headers().await.map_err(missing).inspect_err(|_| self.forget())
    }

    /// A source of tokens that has failed never tries again, so the next use makes a new one.
    pub(crate) fn forget(&self) {
        lock(&self.loaded).take();
    }
}

fn missing(error: gcloud_sdk::error::Error) -> String {
    format!("no usable Google credentials ({error}); {FIX}")
}

impl CredentialsProvider for Token {
    async fn headers(
        &self,
        _: Extensions,
    ) -> Result<CacheableResource<HeaderMap>, CredentialsError> {
        Ok(CacheableResource::New { entity_tag: EntityTag::new(), data: self.headers() })
    }

    async fn universe_domain(&self) -> Option<String> {
        None
    }
}
