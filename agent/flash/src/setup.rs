//! All that one Pi is given, and the files that carry it.

use anyhow::{Result, ensure};

use crate::{Binary, Login, Network};

pub(crate) const INSTALLER: &str = "bifrost-install.sh";
const SYSTEM: [(&str, &str); 5] = [
    (INSTALLER, include_str!("../system/install.sh")),
    ("bifrost-report.sh", include_str!("../system/report.sh")),
    ("bifrost-report.service", include_str!("../system/bifrost-report.service")),
    ("bifrost.service", include_str!("../system/bifrost.service")),
    ("bifrost-services.conf", include_str!("../system/services.conf")),
];

/// One Pi's checked settings.
pub struct Setup<'a> {
    pub(crate) hostname: String,
    pub(crate) country: Option<String>,
    texts: Vec<(&'static str, String)>,
    agent: &'a Binary,
}

impl<'a> Setup<'a> {
    /// Refuses settings with which the Pi would not come up. `services` loosens the unit so that it can run some.
    pub fn new(
        hostname: &str,
        login: &Login,
        network: &Network,
        agent: &'a Binary,
        services: bool,
    ) -> Result<Self> {
        ensure!(
            (1..=63).contains(&hostname.len())
                && hostname.chars().all(|letter| matches!(letter, 'a'..='z' | '0'..='9' | '-'))
                && hostname.trim_matches('-') == hostname
                && hostname != "localhost",
            "{hostname:?} is no host name: give --hostname up to 63 small letters, digits and inner hyphens"
        );
        let mut texts = network.files()?;
        // The installer's shell reads these. Each is checked to be a plain word.
        let settings = format!(
            "hostname={hostname}\nuser={}\ncountry={}\nservices={services}\nagent_sha256={}\n",
            login.user,
            network.country.as_deref().unwrap_or_default(),
            agent.sha256
        );
        texts.extend([
            ("bifrost-settings", settings),
            ("bifrost-authorized_keys", login.authorized_keys.clone()),
        ]);
        Ok(Self { hostname: hostname.to_owned(), country: network.country.clone(), texts, agent })
    }

    /// Each file's name and content. They lie flat, since `fatfs` writes folders that `fsck.vfat` faults.
    pub(crate) fn files<'b>(&'b self, invitation: &'b str) -> Vec<(&'static str, &'b [u8])> {
        let mut files =
            vec![("bifrost-agent", &self.agent.bytes[..]), ("bifrost-invitation", invitation.as_bytes())];
        files.extend(self.texts.iter().map(|(name, text)| (*name, text.as_bytes())));
        files.extend(SYSTEM.map(|(name, text)| (name, text.as_bytes())));
        files
    }
}
