//! Typed access to the flat settings. It notes every key that is asked for, so that what remains is
//! known to be a mistake, and it collects problems, so that one run names them all.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    fmt::Display,
    net::{SocketAddr, ToSocketAddrs},
    ops::RangeInclusive,
    path::PathBuf,
    time::Duration,
};

use bytesize::ByteSize;

use super::source::{Layer, Raw, Setting, Sources, folded, read_text, variable_of};
use crate::text;

/// A value, or what is wrong with it, phrased to follow the key's name. It never quotes the value.
pub type Parsed<T> = Result<T, String>;

/// The keys of the tables whose names have capitals or hyphens, which a variable's name cannot spell.
pub const NAMES: &str = "variables.names";

/// What a key has been read as.
#[derive(Clone)]
pub enum Use {
    Plain,
    /// As the working directory sees it.
    Path(PathBuf),
    /// With the content of its file, where it comes from one.
    Secret(Option<String>),
    SecretFile,
}

pub struct Reader {
    sources: Sources,
    names: Vec<String>,
    asked: RefCell<BTreeMap<String, Use>>,
    problems: RefCell<Vec<String>>,
}

/// One table of the settings.
pub struct Table<'a> {
    reader: &'a Reader,
    prefix: String,
}

impl Reader {
    pub fn new(sources: Sources) -> Self {
        let (asked, problems) = Default::default();
        let reader = Self { sources, names: Vec::new(), asked, problems };
        Self { names: reader.root().list(NAMES, text).unwrap_or_default(), ..reader }
    }

    pub fn root(&self) -> Table<'_> {
        Table { reader: self, prefix: String::new() }
    }

    /// Call it after every key has been read.
    pub fn warnings(&self) -> Vec<String> {
        self.sources.near_misses(self.asked.borrow().keys())
    }

    /// Every key that has been asked for, whether or not it is set.
    pub fn uses(&self) -> BTreeMap<String, Use> {
        self.asked.borrow().clone()
    }

    /// Every problem, the unknown keys first: they are often the cause of the others.
    pub fn problems(&self) -> Vec<String> {
        let asked = self.asked.borrow();
        let mut problems = Vec::new();
        for (key, setting) in &self.sources.settings {
            let inside = format!("{key}.");
            let has_keys = |first: Option<&String>| first.is_some_and(|it| it.starts_with(&inside));
            let is_table = matches!(setting.raw, Raw::Table)
                && (has_keys(asked.range(inside.clone()..).next().map(|it| it.0))
                    || has_keys(
                        self.sources.settings.range(inside.clone()..).next().map(|it| it.0),
                    ));
            if asked.contains_key(key) || is_table {
                continue;
            }
            // A known name in the wrong table is nearer than its distance says.
            let leaf = |key: &'_ str| key.rsplit('.').next().map(str::to_owned);
            let known = || asked.keys().map(String::as_str);
            let nearest = text::nearest(key, known().filter(|it| leaf(it) == leaf(key)))
                .or_else(|| text::nearest(key, known()));
            problems.push(format!(
                "{}: unknown key `{}`; the nearest known one is `{}`",
                setting.place,
                setting.key,
                nearest.unwrap_or_default()
            ));
        }
        problems.extend(self.problems.take());
        problems
    }
}

impl<'a> Table<'a> {
    pub fn table(&self, name: &str) -> Self {
        Self { reader: self.reader, prefix: format!("{}{name}.", self.prefix) }
    }

    /// The names directly inside this table.
    pub fn names(&self) -> Vec<String> {
        let prefix = folded(&self.prefix);
        let depth = prefix.matches('.').count();
        let inside = self.reader.sources.settings.range(prefix.clone()..);
        let mut names: Vec<_> = inside
            .take_while(|(key, _)| key.starts_with(&prefix))
            .filter_map(|(_, it)| Some((it.key.split('.').nth(depth)?, it.layer)))
            .collect();
        // The file's spelling of a name wins over a variable's.
        names.sort_by_key(|(name, layer)| (folded(name), *layer));
        names.dedup_by_key(|(name, _)| folded(name));
        let spelt = |name: &str| {
            let key = format!("{prefix}{}", folded(name));
            let listed = self.reader.names.iter().find(|it| folded(it) == key);
            listed.and_then(|it| it.rsplit('.').next()).unwrap_or(name).to_owned()
        };
        names.into_iter().map(|(name, _)| spelt(name)).collect()
    }

    /// Whether the table is written or anything in it is set.
    pub fn exists(&self) -> bool {
        let key = folded(self.prefix.trim_end_matches('.'));
        self.reader.sources.settings.contains_key(&key) || !self.names().is_empty()
    }

    fn setting(&self, name: &str) -> Option<&'a Setting> {
        let key = folded(&format!("{}{name}", self.prefix));
        let setting = self.reader.sources.settings.get(&key);
        self.reader.asked.borrow_mut().entry(key).or_insert(Use::Plain);
        setting
    }

    fn note(&self, name: &str, used: Use) {
        self.reader.asked.borrow_mut().insert(folded(&format!("{}{name}", self.prefix)), used);
    }

    pub fn has(&self, name: &str) -> bool {
        self.reader.sources.has(&format!("{}{name}", self.prefix))
    }

    pub fn problem(&self, name: &str, what: impl Display) {
        let place = self.setting(name).map(|it| format!("{}: ", it.place)).unwrap_or_default();
        let problem = format!("{place}`{}{name}` {what}", self.prefix);
        self.reader.problems.borrow_mut().push(problem);
    }

    /// Reports a key that is not set, with the variable that would set it.
    pub fn require(&self, name: &str, what: &str) {
        if !self.has(name) {
            let variable = variable_of(&format!("{}{name}", self.prefix));
            self.problem(name, format_args!("is missing; set it, or {variable}, to {what}"));
        }
    }

    fn checked<T>(&self, name: &str, parsed: Parsed<T>) -> Option<T> {
        parsed.map_err(|what| self.problem(name, what)).ok()
    }

    /// An empty text counts as not set.
    pub fn get<T>(&self, name: &str, parse: impl Fn(&str) -> Parsed<T>) -> Option<T> {
        match &self.setting(name)?.raw {
            Raw::Text(text) if text.is_empty() => None,
            Raw::Text(text) => self.checked(name, parse(text)),
            _ => self.checked(name, Err("must be a single value".to_owned())),
        }
    }

    /// A list can also be one text with commas, as it must in a variable.
    pub fn list<T>(&self, name: &str, parse: impl Fn(&str) -> Parsed<T>) -> Option<Vec<T>> {
        let items: Vec<_> = match &self.setting(name)?.raw {
            Raw::Text(text) => items(text).collect(),
            Raw::List(items) => items.iter().map(String::as_str).collect(),
            Raw::Table => return self.checked(name, Err("must be a list".to_owned())),
        };
        Some(items.into_iter().filter_map(|item| self.checked(name, parse(item))).collect())
    }

    /// Relative to the file that names it. From the environment, relative to the working directory.
    pub fn path(&self, name: &str) -> Option<PathBuf> {
        let path = self.get(name, |text| Ok(PathBuf::from(text)))?;
        let path = match self.setting(name)?.layer {
            Layer::File => self.beside_file(path),
            Layer::Dotenv => self.reader.sources.dotenv.with_file_name("").join(path),
            Layer::Environment => path,
        };
        self.note(name, Use::Path(path.clone()));
        Some(path)
    }

    pub fn beside_file(&self, path: PathBuf) -> PathBuf {
        self.reader.sources.base.join(path)
    }

    /// The content of `<name>_file`, where that outranks `name`.
    fn filed(&self, name: &str) -> Option<String> {
        let file = format!("{name}_file");
        let direct = self.setting(name).filter(|setting| match &setting.raw {
            Raw::Text(text) => !text.is_empty(),
            Raw::List(items) => !items.is_empty(),
            Raw::Table => true,
        });
        self.note(name, Use::Secret(None));
        let path = self.path(&file)?;
        self.note(&file, Use::SecretFile);
        let content = match direct.map(|it| it.layer).cmp(&self.setting(&file).map(|it| it.layer)) {
            std::cmp::Ordering::Greater => return None,
            std::cmp::Ordering::Equal => {
                Err(format!("is set together with `{name}`; keep only one of them"))
            }
            std::cmp::Ordering::Less => match read_text(&path) {
                Ok(text) if text.trim().is_empty() => Err("names an empty file".to_owned()),
                Ok(text) => Ok(text.trim().to_owned()),
                Err(error) => Err(format!("names a file that cannot be read: {error}")),
            },
        };
        let content = self.checked(&file, content);
        self.note(name, Use::Secret(content.clone()));
        content
    }

    /// Like [`get`](Self::get), for a value that may hold a secret, such as a path that nobody is to guess.
    pub fn private<T>(&self, name: &str, parse: impl Fn(&str) -> Parsed<T>) -> Option<T> {
        self.note(name, Use::Secret(None));
        self.get(name, parse)
    }

    /// Like [`get`](Self::get), for a value that may be in the file that `<name>_file` names.
    pub fn secret<T>(&self, name: &str, parse: impl Fn(&str) -> Parsed<T>) -> Option<T> {
        match self.filed(name) {
            Some(text) => self.checked(&format!("{name}_file"), parse(&text)),
            None => self.get(name, parse),
        }
    }

    pub fn secrets<T>(&self, name: &str, parse: impl Fn(&str) -> Parsed<T>) -> Option<Vec<T>> {
        match self.filed(name) {
            Some(text) => self.checked(&format!("{name}_file"), items(&text).map(parse).collect()),
            None => self.list(name, parse),
        }
    }
}

fn items(text: &str) -> impl Iterator<Item = &str> {
    text.split([',', '\n']).map(str::trim).filter(|item| !item.is_empty())
}

pub fn text(text: &str) -> Parsed<String> {
    if text.contains(text::is_unprintable) {
        return Err("has a control character or a line break".to_owned());
    }
    Ok(text.to_owned())
}

pub fn flag(text: &str) -> Parsed<bool> {
    one_of([("true", true), ("false", false), ("1", true), ("0", false)])(text)
        .map_err(|_| "must be true or false".to_owned())
}

/// In any letter case.
pub fn one_of<T: Copy, const N: usize>(words: [(&str, T); N]) -> impl Fn(&str) -> Parsed<T> {
    move |text| match words.iter().find(|(word, _)| word.eq_ignore_ascii_case(text)) {
        Some((_, value)) => Ok(*value),
        None => Err(format!("must be one of {}", words.map(|(word, _)| word).join(", "))),
    }
}

pub fn count(range: RangeInclusive<usize>) -> impl Fn(&str) -> Parsed<usize> {
    move |text| {
        let number = text.replace('_', "").parse().ok().filter(|it| range.contains(it));
        number.ok_or_else(|| format!("must be a number from {} to {}", range.start(), range.end()))
    }
}

pub fn size(range: RangeInclusive<ByteSize>) -> impl Fn(&str) -> Parsed<usize> {
    move |text| {
        let size = text.parse::<ByteSize>().ok().filter(|it| range.contains(it));
        size.and_then(|size| size.as_u64().try_into().ok()).ok_or_else(|| {
            format!("must be a size such as \"1MiB\", from {} to {}", range.start(), range.end())
        })
    }
}

/// From `least` seconds to ten years, so that no sum with a time can overflow.
pub fn duration(least: u64) -> impl Fn(&str) -> Parsed<Duration> {
    move |text| {
        // To humantime, `M` is a month. Nobody means that by `max_skew = "10M"`.
        let duration = humantime::parse_duration(&text.to_ascii_lowercase()).ok();
        duration.filter(|it| (least..=3653 * 86_400).contains(&it.as_secs())).ok_or_else(|| {
            format!("must be a time with a unit, such as \"90s\", \"10m\" or \"7d\", from {least}s to 10y")
        })
    }
}

pub fn address(text: &str) -> Parsed<SocketAddr> {
    let addresses = text.to_socket_addrs().into_iter().flatten();
    (addresses.min_by_key(SocketAddr::is_ipv6))
        .ok_or_else(|| "must be an address and a port, such as \"127.0.0.1:8080\"".to_owned())
}
