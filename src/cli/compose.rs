//! A Compose file for the parts of a split. Each container gets only its own file and its own key.

use std::fmt::{self, Display, Formatter};
use std::io;
use std::path::{Path, absolute};

use hcran_common::network::NodeId;

const HEAD: &str =
    "# Written by `hcran split`. `docker build -t hcran .` in the project makes the image, or HCRAN_IMAGE names one.
# HCRAN_FLAGS adds flags to the coordinator. Keys are private to their owner, so with TLS set HCRAN_USER=$(id -u).
";

const SHARED: &str = r#"
x-hcran: &hcran
  image: ${HCRAN_IMAGE:-hcran}
  user: "${HCRAN_USER:-65532}"
  read_only: true
  cap_drop: [ALL]
  networks: [backhaul]
  logging: {driver: json-file}

networks:
  backhaul:
    internal: true
"#;

const PORT: u16 = 50_051;

pub struct Compose {
    nodes: Vec<NodeId>,
    /// The pools whose RRHs are a container too.
    fronthauls: Vec<NodeId>,
    /// The folder of the certificates, as seen from the file.
    certs: Option<String>,
}

impl Compose {
    /// For a file in `folder`.
    pub fn new(
        nodes: impl Iterator<Item = NodeId>,
        fronthauls: impl Iterator<Item = NodeId>,
        folder: &Path,
        certs: Option<&Path>,
    ) -> io::Result<Self> {
        let (folder, certs) = (absolute(folder)?, certs.map(absolute).transpose()?);
        let certs = certs.map(|certs| Path::new(".").join(certs.strip_prefix(&folder).unwrap_or(&certs)));
        Ok(Self {
            nodes: nodes.collect(),
            fronthauls: fronthauls.collect(),
            certs: certs.map(|path| path.display().to_string()),
        })
    }

    /// Whether the file at `path` is one of these.
    pub fn wrote(path: &Path) -> bool {
        std::fs::read_to_string(path).is_ok_and(|text| text.starts_with(HEAD))
    }

    fn service(&self, f: &mut Formatter<'_>, name: &str, command: &str, file: &str, flags: &str) -> fmt::Result {
        let tls = if self.certs.is_some() { " --tls /certs" } else { "" };
        writeln!(f, "  {name}:\n    <<: *hcran\n    command: {command} /{file}.json{tls} {flags}")?;
        writeln!(f, "    secrets:\n      - {{source: {file}.json, target: /{file}.json}}")?;
        let secrets = ["ca.pem".to_owned(), format!("{name}.pem"), format!("{name}.key")];
        let mut secrets = secrets.iter().filter(|_| self.certs.is_some());
        secrets.try_for_each(|secret| writeln!(f, "      - {{source: {secret}, target: /certs/{secret}}}"))
    }

    fn node(&self, f: &mut Formatter<'_>, node: NodeId) -> fmt::Result {
        let (name, command) = (node.to_string(), if node.pool().is_some() { "bbu-pool" } else { "mbs-node" });
        self.service(f, &name, command, &name, &format!("--listen 0.0.0.0:{PORT}"))?;
        let tls = if self.certs.is_some() { format!(", --tls, /certs, --node, {name}") } else { String::new() };
        writeln!(f, "    healthcheck:\n      test: [CMD, /hcran, health, \"127.0.0.1:{PORT}\"{tls}]")?;
        writeln!(f, "      interval: 2s\n      timeout: 10s\n      retries: 60")
    }

    fn secrets(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let names =
            || self.nodes.iter().map(NodeId::to_string).chain(self.fronthauls.iter().map(|pool| pool.rrhs_name()));
        writeln!(f, "\nsecrets:")?;
        names()
            .chain(["network".to_owned()])
            .try_for_each(|name| writeln!(f, "  {name}.json: {{file: ./{name}.json}}"))?;
        let Some(certs) = &self.certs else { return Ok(()) };
        let pairs = names().chain(["coordinator".to_owned()]).flat_map(|name| [format!("{name}.pem"), name + ".key"]);
        pairs.chain(["ca.pem".to_owned()]).try_for_each(|file| {
            // A JSON string is a YAML string, in which Compose reads $$ as $.
            let path = serde_json::Value::from(format!("{certs}/{file}").replace('$', "$$"));
            writeln!(f, "  {file}: {{file: {path}}}")
        })
    }
}

fn depend_on(f: &mut Formatter<'_>, nodes: &[NodeId]) -> fmt::Result {
    writeln!(f, "    depends_on:")?;
    nodes.iter().try_for_each(|node| writeln!(f, "      {node}: {{condition: service_healthy}}"))
}

impl Display for Compose {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "{HEAD}{SHARED}\nservices:")?;
        self.nodes.iter().try_for_each(|&node| self.node(f, node))?;
        for &pool in &self.fronthauls {
            self.service(f, &pool.rrhs_name(), "rrh", &pool.rrhs_name(), &format!("--bbu-pool {pool}:{PORT}"))?;
            depend_on(f, &[pool])?;
        }
        let url =
            |node: &NodeId| format!("--{} {node}:{PORT} ", if node.pool().is_some() { "bbu-pool" } else { "mbs" });
        let urls: String = self.nodes.iter().map(url).collect();
        self.service(f, "coordinator", "coordinator", "network", &(urls + "${HCRAN_FLAGS:-}"))?;
        depend_on(f, &self.nodes)?;
        self.secrets(f)
    }
}
