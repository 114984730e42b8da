//! One instance of a service, as the supervisor's policy sees it.

use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use bifrost_services::Instance;

use super::policy::Resource;
use crate::health::Warning;

impl Resource for Rc<Instance> {
    const LONGEST_PAUSE: Duration = Duration::from_secs(30);

    fn id(&self) -> String {
        bifrost_host::digest(&serde_json::to_string(&(self.name(), self.program())).unwrap_or_default())
    }

    fn claims(&self) -> Vec<String> {
        vec![self.name().to_owned()]
    }

    async fn run(&self, works: &dyn Fn()) -> Result<Infallible> {
        self.serve(works).await
    }

    async fn stop(&self) -> Result<(), Warning> {
        self.remove().await;
        Ok(())
    }

    fn update(&self, newer: &Self) {
        self.tell(newer.context());
    }

    fn has_failed(&self, cause: &anyhow::Error, out_of_tries: bool) -> bool {
        self.note_end(cause, out_of_tries)
    }
}
