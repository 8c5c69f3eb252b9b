//! Finding the model's tensor that a name stands for.
//!
//! A wrapped module has the same tensors under longer names, and the tensors of a list are numbered
//! in two ways. An exact name always wins; any other must fit exactly one tensor.

use std::collections::{BTreeSet, HashMap};

use crate::{Error, Result};

/// What DataParallel and DistributedDataParallel, Opacus, and `torch.compile` put into a name.
const WRAPPERS: [&str; 3] = ["module", "_module", "_orig_mod"];

/// The place of a tensor in a list: Flower names it `3`, and `numpy.savez` names it `arr_3`.
pub(crate) fn position(name: &str) -> Option<usize> {
    let digits = name.strip_prefix("arr_").unwrap_or(name);
    digits.parse().ok().filter(|number: &usize| number.to_string() == digits)
}

/// A name without wrappers, which may be nested and may be around an inner module.
fn unwrapped(name: &str) -> String {
    if let Some(position) = position(name) {
        return position.to_string();
    }
    let is_wrapper =
        |part: &&str| part.strip_suffix('.').is_some_and(|part| WRAPPERS.contains(&part));
    name.split_inclusive('.').filter(|part| !is_wrapper(part)).collect()
}

/// Matches the names of one delta to those of a model, no two to the same.
pub(crate) struct Matcher<'a> {
    known: BTreeSet<&'a str>,
    /// The known names by their unwrapped form. Most deltas never need it.
    by_unwrapped: Option<HashMap<String, Vec<&'a str>>>,
    /// For each known name that was found, the name that was given for it.
    taken: HashMap<&'a str, String>,
}

impl<'a> Matcher<'a> {
    pub fn new(known: impl Iterator<Item = &'a str>) -> Self {
        Self { known: known.collect(), by_unwrapped: None, taken: HashMap::new() }
    }

    /// The model's name for `name`.
    pub fn find(&mut self, name: &str) -> Result<&'a str> {
        let found = match self.known.get(name) {
            Some(&exact) => exact,
            None => self.find_unwrapped(name)?,
        };
        match self.taken.insert(found, name.to_owned()) {
            None => Ok(found),
            Some(other) => Err(Error::tensor(
                name,
                format!(
                    "and {other:?} both stand for the model's {found:?}: give only one of them"
                ),
            )),
        }
    }

    fn find_unwrapped(&mut self, name: &str) -> Result<&'a str> {
        let by_unwrapped = self.by_unwrapped.get_or_insert_with(|| {
            let mut groups = HashMap::<_, Vec<_>>::new();
            for &known in &self.known {
                groups.entry(unwrapped(known)).or_default().push(known);
            }
            groups
        });
        let problem = match by_unwrapped.get(&unwrapped(name)).map(Vec::as_slice) {
            Some([only]) => return Ok(only),
            Some([first, second, ..]) => format!(
                "could be the model's {first:?} or {second:?}: give the state dict of the module \
                 that the model was created from, without wrappers of its own"
            ),
            _ => self.advice(name),
        };
        Err(Error::tensor(name, problem))
    }

    fn advice(&self, name: &str) -> String {
        if position(name).is_some() && self.known.iter().all(|known| position(known).is_none()) {
            // A file's order need not be the module's, and tensors of one shape would be confused.
            return "is a place in a list, but the model's tensors have names: give them by name"
                .to_owned();
        }
        let name = unwrapped(name);
        let extends = |long: &str, short: &str| {
            long.strip_suffix(short).is_some_and(|prefix| prefix.ends_with(['.', '/']))
        };
        let is_similar = |known: &&&str| {
            let known = unwrapped(known);
            extends(&known, &name) || extends(&name, &known)
        };
        match self.known.iter().find(is_similar) {
            Some(known) => format!(
                "is not in the model: use the model's name for it (the model has {known:?})"
            ),
            None => "is not in the model: leave it out, or use the model's name for it. The owner \
                can add tensors with `pruw rotate --weights`"
                .to_owned(),
        }
    }
}
