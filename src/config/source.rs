//! Where settings come from: the file, under `.env`, under the environment. All three become one
//! flat map of dotted keys.

use std::{
    collections::{BTreeMap, HashMap},
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use toml::de::{DeTable, DeValue};

use super::dotenv;
use crate::text;

/// The largest settings, `.env` or secret file.
const MAX_FILE: u64 = 4 << 20;

/// The variables that users of the Laravel SDK already have, and the usual one for a broker.
const ALIASES: [(&str, &str); 9] = [
    ("EBAY_CLIENT_ID", "apps.default.app_id"),
    ("EBAY_CLIENT_SECRET", "apps.default.cert_id"),
    ("EBAY_DEV_ID", "apps.default.dev_id"),
    ("EBAY_API_ENVIRONMENT", "apps.default.environment"),
    ("EBAY_REDIRECT_URI", "apps.default.redirect_uri"),
    ("EBAY_WEBHOOK_TOKEN", "apps.default.platform.url_token"),
    ("EBAY_MARKETPLACE_DELETION_ENDPOINT", "apps.default.commerce.endpoint"),
    ("EBAY_MARKETPLACE_DELETION_VERIFICATION_TOKEN", "apps.default.commerce.verification_token"),
    ("AMQP_URL", "amqp.urls"),
];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Layer {
    File,
    Dotenv,
    Environment,
}

#[derive(Clone)]
pub enum Raw {
    Text(String),
    List(Vec<String>),
    Table,
}

#[derive(Clone)]
pub struct Setting {
    /// The key as it was first written.
    pub key: String,
    pub raw: Raw,
    pub layer: Layer,
    /// The line or variable, for a message.
    pub place: String,
}

#[derive(Clone, Default)]
pub struct Sources {
    /// By [`folded`] key.
    pub settings: BTreeMap<String, Setting>,
    /// What relative paths in the file start from.
    pub base: PathBuf,
    /// The `.env` file that is read, and that `init` and `token` write. It may not exist yet.
    pub dotenv: PathBuf,
    pub problems: Vec<String>,
    /// The variables that set nothing, each with its place.
    unused: Vec<(String, String)>,
}

/// A variable's name can have neither letter case nor a hyphen, so keys are compared without.
pub fn folded(key: &str) -> String {
    key.to_ascii_lowercase().replace('-', "_")
}

/// Reads a small text file, however it was saved.
pub fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(io::Error::other("it is larger than 4 MiB"));
    }
    // A comment may be in a legacy encoding. No value that eBay issues is other than ASCII.
    let text = text::decode(&bytes, None)
        .or_else(|_| text::decode(&bytes, Some(encoding_rs::WINDOWS_1252)))
        .map_err(|error| io::Error::other(format!("{error}; save it as UTF-8")))?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

impl Sources {
    /// With nothing set yet. Relative paths in a file start at `base`.
    pub fn beside(base: &Path) -> Self {
        Self { base: base.to_owned(), ..Self::default() }
    }

    /// This file alone, whatever the environment says.
    pub fn of_file(path: &Path) -> Self {
        let mut sources = Self::beside(&path.with_file_name(""));
        if let Some(text) = sources.read(path, true) {
            sources.add_toml(&path.display().to_string(), &text);
        }
        sources
    }

    /// `file` must exist if it is named. Otherwise `config.toml` is read if there is one.
    pub fn gather(file: Option<&Path>) -> Self {
        Self::gather_from(file.unwrap_or(Path::new("config.toml")), file.is_some())
    }

    pub fn gather_from(path: &Path, must_exist: bool) -> Self {
        let mut sources = Self::default();
        if let Some(text) = sources.read(path, must_exist) {
            sources.base = path.parent().unwrap_or(Path::new("")).to_owned();
            sources.add_toml(&path.display().to_string(), &text);
        }
        let environment: HashMap<_, _> = std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
            .collect();
        // Python's virtual environments are at times called `.env`.
        let is_usable = |path: &Path| path.exists() && !path.is_dir();
        let dotenv = Some(".env".into()).filter(|it: &PathBuf| is_usable(it));
        let dotenv = dotenv.unwrap_or_else(|| path.with_file_name(".env"));
        let text = is_usable(&dotenv).then(|| sources.read(&dotenv, false)).flatten();
        sources.dotenv = dotenv;
        for line in dotenv::parse(&text.unwrap_or_default(), &environment) {
            let place = format!("{} line {}, {}", sources.dotenv.display(), line.number, line.name);
            match line.value {
                Some(value) => sources.add_variable(&line.name, &value, Layer::Dotenv, place),
                None if key_of(&line.name).is_some() => {
                    sources.problems.push(format!("{place}: close the quote on the same line"));
                }
                None => {}
            }
        }
        // Our own names come last, and so win over their aliases.
        let mut variables: Vec<_> = environment.iter().collect();
        variables.sort_by_key(|(name, _)| name.starts_with("BAYGATE_"));
        for (name, value) in variables {
            sources.add_variable(name, unquoted(value), Layer::Environment, name.clone());
        }
        sources
    }

    /// Whether a key has a value, itself or through a file.
    pub fn has(&self, key: &str) -> bool {
        [folded(key), folded(&format!("{key}_file"))].iter().any(|key| {
            match self.settings.get(key).map(|it| &it.raw) {
                Some(Raw::Text(text)) => !text.is_empty(),
                Some(Raw::List(items)) => !items.is_empty(),
                other => other.is_some(),
            }
        })
    }

    /// A warning for each variable that is nearly the name of one of these keys. It is no error,
    /// since other programs set variables too.
    pub fn near_misses<'a>(&self, keys: impl Iterator<Item = &'a String>) -> Vec<String> {
        let letters = |name: &str| name.to_ascii_uppercase().replace(['_', '-', '.'], "");
        let aliases = ALIASES.iter().map(|&(alias, key)| (alias.to_owned(), key));
        let full_names = keys.map(|key| (full_variable_of(key), &**key));
        let known: Vec<_> = aliases.chain(full_names).map(|it| (letters(&it.0), it)).collect();
        let warnings = self.unused.iter().filter_map(|(name, place)| {
            let name = letters(name);
            let candidates = known.iter().filter(|(it, _)| it.len().abs_diff(name.len()) <= 1);
            let distances = candidates.map(|(it, known)| (strsim::osa_distance(it, &name), known));
            let (_, (right, key)) = distances.min().filter(|(distance, _)| *distance <= 1)?;
            let is_set = self.settings.get(*key).is_some_and(|it| it.layer != Layer::File);
            (!is_set).then(|| format!("{place} is ignored; to set `{key}`, spell it {right}"))
        });
        warnings.collect()
    }

    /// Whether there are apps, and none of them is the one that the short variables set up.
    pub fn lacks_default_app(&self) -> bool {
        let has = |prefix| self.settings.keys().any(|key| key.starts_with(prefix));
        has("apps.") && !has("apps.default.")
    }

    /// The line or the variable that sets a key.
    pub fn place(&self, key: &str) -> Option<&str> {
        Some(&self.settings.get(&folded(key))?.place)
    }

    pub fn is_in_file(&self, key: &str) -> bool {
        self.settings.get(&folded(key)).is_some_and(|setting| setting.layer == Layer::File)
    }

    /// A single value, as it is written.
    pub fn text(&self, key: &str) -> Option<String> {
        match &self.settings.get(&folded(key))?.raw {
            Raw::Text(text) if !text.is_empty() => Some(text.clone()),
            _ => None,
        }
    }

    fn read(&mut self, path: &Path, required: bool) -> Option<String> {
        match read_text(path) {
            Ok(text) => return Some(text),
            Err(error) if error.kind() == io::ErrorKind::NotFound && !required => {}
            Err(error) => self.problems.push(format!("cannot read {}: {error}", path.display())),
        }
        None
    }

    pub fn add_toml(&mut self, name: &str, text: &str) {
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let place = |offset: usize| {
            let breaks = text.bytes().take(offset).filter(|&byte| byte == b'\n');
            format!("{name} line {}", breaks.count() + 1)
        };
        match DeTable::parse(&text) {
            Ok(table) => self.add_table("", table.get_ref(), &place),
            // The error's own text would quote the line.
            Err(error) => self.problems.push(format!(
                "{}: this is not TOML: {}",
                place(error.span().map_or(0, |span| span.start)),
                error.message().trim().replace('\n', "; ")
            )),
        }
    }

    fn add_table(&mut self, prefix: &str, table: &DeTable, place: &dyn Fn(usize) -> String) {
        for (name, value) in table {
            let key = format!("{prefix}{}", name.get_ref());
            let at = place(name.span().start);
            if name.get_ref().contains('.') {
                self.problems.push(format!("{at}: a name in `{key}` has a dot; use `_`"));
                continue;
            }
            let raw = match value.get_ref() {
                DeValue::Table(table) => {
                    self.add_table(&format!("{key}."), table, place);
                    Some(Raw::Table)
                }
                DeValue::Array(items) if items.iter().any(|item| item.get_ref().is_table()) => {
                    let tables = items.iter().filter_map(|item| item.get_ref().as_table());
                    for (index, table) in tables.enumerate() {
                        self.add_table(&format!("{key}.{index}."), table, place);
                    }
                    Some(Raw::Table)
                }
                DeValue::Array(items) => {
                    let texts = items.iter().map(|item| scalar(item.get_ref()));
                    texts.collect::<Option<_>>().map(Raw::List)
                }
                other => scalar(other).map(Raw::Text),
            };
            match raw {
                Some(raw) => self.add(key, raw, Layer::File, at),
                None => self.problems.push(format!("{at}: `{key}` has a list in a list")),
            }
        }
    }

    pub fn add_variable(&mut self, name: &str, value: &str, layer: Layer, place: String) {
        match key_of(name) {
            Some(key) => self.add(key, Raw::Text(value.trim().to_owned()), layer, place),
            None if value.trim().is_empty() => {}
            None => self.unused.push((name.to_owned(), place)),
        }
    }

    fn add(&mut self, key: String, raw: Raw, layer: Layer, place: String) {
        // `NAME=` is how a `.env` template says that nothing is set.
        if layer != Layer::File && matches!(&raw, Raw::Text(text) if text.is_empty()) {
            return;
        }
        let folded = folded(&key);
        let key = self.settings.remove(&folded).map_or(key, |earlier| earlier.key);
        self.settings.insert(folded, Setting { key, raw, layer, place });
    }
}

/// The variable that sets a key.
pub fn variable_of(key: &str) -> String {
    match ALIASES.iter().find(|(_, it)| *it == key) {
        Some((alias, _)) => (*alias).to_owned(),
        None => full_variable_of(key),
    }
}

fn full_variable_of(key: &str) -> String {
    format!("BAYGATE_{}", folded(key).to_ascii_uppercase().replace('.', "__"))
}

/// The setting that a variable overrides. Kubernetes sets `BAYGATE_PORT` and the like for a service
/// of that name, so only names with `__` are ours.
fn key_of(variable: &str) -> Option<String> {
    if let Some(path) = variable.strip_prefix("BAYGATE_").filter(|path| path.contains("__")) {
        return Some(path.to_ascii_lowercase().replace("__", "."));
    }
    ALIASES.iter().find_map(|(alias, key)| match variable.strip_prefix(alias)? {
        "" => Some((*key).to_owned()),
        "_FILE" => Some(format!("{key}_file")),
        _ => None,
    })
}

/// `docker run --env-file` leaves the quotes on.
fn unquoted(value: &str) -> &str {
    let value = value.trim();
    let inside = |quote| value.strip_prefix(quote)?.strip_suffix(quote);
    inside('"').or(inside('\'')).unwrap_or(value)
}

fn scalar(value: &DeValue) -> Option<String> {
    Some(match value {
        DeValue::String(text) => text.trim().to_owned(),
        DeValue::Integer(number) => number.to_string(),
        DeValue::Float(number) => number.to_string(),
        DeValue::Boolean(flag) => flag.to_string(),
        DeValue::Datetime(time) => time.to_string(),
        DeValue::Array(_) | DeValue::Table(_) => return None,
    })
}
