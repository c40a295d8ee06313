//! `hcran certs`.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use hcran_common::Invalid;
use hcran_files::{NetworkFile, atomic};
use hcran_proto::Role;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair,
    KeyUsagePurpose,
};

use crate::cli::flags::{JsonFlag, duration};

/// A certificate holds from this long ago, for the machines whose clocks lag.
const CLOCK_SKEW: Duration = Duration::from_secs(24 * 3_600);
const LONGEST_LIFE: Duration = Duration::from_secs(100 * 366 * 24 * 3_600);

#[derive(clap::Args)]
pub struct Flags {
    /// network.json, from `hcran split`. Each of its processes gets an identity of its own [default: one per role]
    network: Option<PathBuf>,
    /// The folder for ca.pem, and for NAME.pem and NAME.key of each identity
    #[arg(long, value_name = "DIR", default_value = "certs")]
    out: PathBuf,
    /// When the certificates expire
    #[arg(long, value_name = "DURATION", value_parser = duration, default_value = "365days")]
    valid_for: Duration,
    #[command(flatten)]
    json: JsonFlag,
}

impl Flags {
    /// The CA's key is never written, so these identities are the only ones that it will ever vouch for.
    pub fn run(self) -> anyhow::Result<()> {
        if !(Duration::from_secs(1)..=LONGEST_LIFE).contains(&self.valid_for) {
            let found = humantime::format_duration(self.valid_for);
            return Err(Invalid::field("‹valid_for›", found, "from a second to 100 years").into());
        }
        let mut authority = self.dated(CertificateParams::default())?;
        authority.distinguished_name.push(DnType::CommonName, "hcran CA");
        authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;

        let mut files = vec![(self.out.join("ca.pem"), authority.pem())];
        for (name, role) in self.identities()? {
            // The loopback names let other gRPC tools connect without overriding the name that they expect.
            let mut names = vec![role.dns_name(), "localhost".to_owned(), "127.0.0.1".to_owned()];
            names.extend(self.network.as_ref().map(|_| Role::own_dns_name(&name)));
            let mut identity = self.dated(CertificateParams::new(names)?)?;
            identity.distinguished_name.push(DnType::CommonName, &name);
            identity.extended_key_usages =
                vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
            identity.use_authority_key_identifier_extension = true;
            let key = KeyPair::generate()?;
            files.push((self.out.join(format!("{name}.pem")), identity.signed_by(&key, &authority)?.pem()));
            files.push((self.out.join(format!("{name}.key")), key.serialize_pem()));
        }
        if let Some((path, _)) = files.iter().find(|(path, _)| path.exists()) {
            return Err(Invalid::new("it exists, and certificates are never overwritten; choose another --out")
                .within(path.display())
                .into());
        }
        for (path, pem) in &files {
            if path.extension().is_some_and(|end| end == "key") {
                atomic::write_secret(path, pem)
            } else {
                atomic::write_bytes(path, pem)
            }?;
        }
        self.json.wrote(&files.into_iter().map(|(path, _)| path).collect::<Vec<_>>())
    }

    fn identities(&self) -> Result<Vec<(String, Role)>, Invalid> {
        let named = |role: Role| (role.to_string(), role);
        let Some(path) = &self.network else { return Ok(Role::ALL.map(named).into()) };
        let nodes = NetworkFile::read(path)?.network.roster().nodes();
        let rrhs = nodes.clone().filter(|node| node.pool().is_some()).map(|pool| (pool.rrhs_name(), Role::Rrh));
        let nodes = nodes.map(|node| (node.to_string(), Role::of(node)));
        Ok(std::iter::once(named(Role::Coordinator)).chain(nodes).chain(rrhs).collect())
    }

    fn dated(&self, mut certificate: CertificateParams) -> anyhow::Result<CertificateParams> {
        let now = rcgen::date_time_ymd(1970, 1, 1) + SystemTime::UNIX_EPOCH.elapsed()?;
        (certificate.not_before, certificate.not_after) = (now - CLOCK_SKEW, now + self.valid_for);
        Ok(certificate)
    }
}
