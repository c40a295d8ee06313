//! `hcran certs`.

use std::path::PathBuf;

use hcran_common::Invalid;
use hcran_files::atomic;
use hcran_proto::Role;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair,
    KeyUsagePurpose,
};

use crate::cli::flags::JsonFlag;

#[derive(clap::Args)]
pub struct Flags {
    /// The folder for ca.pem, and for ROLE.pem and ROLE.key of each role
    #[arg(long, value_name = "DIR", default_value = "certs")]
    out: PathBuf,
    #[command(flatten)]
    json: JsonFlag,
}

impl Flags {
    /// The CA's key is never written, so these identities are the only ones that it will ever vouch for.
    pub fn run(self) -> anyhow::Result<()> {
        let mut authority = CertificateParams::default();
        authority.distinguished_name.push(DnType::CommonName, "hcran CA");
        authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;

        let mut files = vec![(self.out.join("ca.pem"), authority.pem())];
        for role in Role::ALL {
            // The loopback names let other gRPC tools connect without overriding the name that they expect.
            let mut identity =
                CertificateParams::new([role.dns_name(), "localhost".to_owned(), "127.0.0.1".to_owned()])?;
            identity.distinguished_name.push(DnType::CommonName, role.to_string());
            identity.extended_key_usages =
                vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
            identity.use_authority_key_identifier_extension = true;
            let key = KeyPair::generate()?;
            files.push((self.out.join(format!("{role}.pem")), identity.signed_by(&key, &authority)?.pem()));
            files.push((self.out.join(format!("{role}.key")), key.serialize_pem()));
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
}
