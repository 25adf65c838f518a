use std::{fs, path::Path, process::Command};

/// Writes `root.pem`, and for `localhost` under an intermediate: `key.pem`, `leaf.pem` and `chain.pem`.
pub fn make_certificates(dir: &Path) {
    super::need("openssl");
    let issue = |name: &str, issuer: Option<&str>, key: &str, extensions: &str| {
        let issuer = issuer.map(|it| format!("-CA {it}.pem -CAkey {it}.key")).unwrap_or_default();
        let arguments = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} \
             -keyout {key} -out {name}.pem {issuer} -addext {extensions}"
        );
        let output = Command::new("openssl")
            .args(arguments.split_whitespace())
            .current_dir(dir)
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
    };
    issue("root", None, "root.key", "basicConstraints=critical,CA:TRUE");
    issue("middle", Some("root"), "middle.key", "basicConstraints=critical,CA:TRUE");
    issue(
        "leaf",
        Some("middle"),
        "key.pem",
        "basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost,IP:127.0.0.1",
    );
    let chain = ["leaf.pem", "middle.pem"].map(|name| fs::read(dir.join(name)).unwrap());
    fs::write(dir.join("chain.pem"), chain.concat()).unwrap();
}

/// A client that trusts this authority alone, and keeps no connection.
pub fn client_trusting(pem: &[u8]) -> reqwest::Client {
    let builder = reqwest::Client::builder().no_proxy().pool_max_idle_per_host(0);
    builder.tls_certs_only([reqwest::Certificate::from_pem(pem).unwrap()]).build().unwrap()
}
