//! One property source: its values as a tree, each with its origin.

use std::collections::HashMap;
use std::sync::Arc;

use super::Cursor;
use super::key::{Key, uniform};
use crate::diagnostics::{Place, Problem};
use crate::policy::Policy;

/// The most elements in a key, and so the deepest nesting in any format.
pub(super) const MAX_DEPTH: usize = 64;
/// Each look-up goes through all the spellings of an element.
const MAX_SPELLINGS: usize = 64;

#[derive(Debug, Clone)]
pub struct Property {
    /// The key as it was written, flattened.
    pub name: String,
    pub text: String,
    pub key_place: Place,
    pub place: Place,
    /// Where the tables that this property is the first of are named, innermost first.
    pub table_places: Vec<Place>,
    /// `${…}` in the text is not a placeholder.
    pub literal: bool,
}

impl Property {
    pub fn new(name: impl Into<String>, text: impl Into<String>, place: Place) -> Self {
        Self {
            name: name.into(),
            text: text.into(),
            key_place: place.clone(),
            place,
            table_places: Vec::new(),
            literal: false,
        }
    }

    /// The keys that its placeholders name, also those in defaults.
    pub fn placeholder_keys(&self) -> impl Iterator<Item = &str> {
        let placeholders = self.text.split("${").skip(1).filter(|_| !self.literal);
        placeholders.filter_map(|rest| rest.split([':', '}']).next())
    }
}

/// The kind of a source decides how its keys are read, and how strictly.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Manifest,
    File,
    /// A folder of mounted secrets.
    Tree,
    /// It holds nothing, and marks the rank at which `random.*` is generated.
    Random,
    Variables,
    Inline,
}

#[derive(Debug)]
pub struct Source {
    pub name: String,
    pub kind: Kind,
    /// The access of the bean that supplied the source, if one did.
    pub supplier: Option<Arc<super::ConfigAccess>>,
    /// It is a tenant's manifest, which overrides the template's as a file does, but is read as strictly as a manifest.
    pub is_overlay: bool,
    pub(super) root: Node,
    /// Its properties count against this policy's memory.
    policy: Arc<Policy>,
}

impl Source {
    pub fn new(name: impl Into<String>, kind: Kind, policy: &Arc<Policy>) -> Self {
        Self {
            name: name.into(),
            kind,
            supplier: None,
            is_overlay: false,
            root: Node::default(),
            policy: policy.clone(),
        }
    }

    /// Adds a property, in place of an earlier one of the same spelling.
    pub fn insert(&mut self, property: Property) -> Result<(), Problem> {
        let key = match self.kind {
            Kind::Variables => Key::from_variable(&property.name),
            _ => Key::parse(&property.name),
        };
        if key.elements().len() > MAX_DEPTH {
            return Err(too_deep().at(&property.key_place));
        }
        if key.elements().is_empty() {
            return Ok(());
        }
        let size = key.elements().len() * size_of::<Node>() + property.name.len() + property.text.len();
        self.policy.charge_configuration(size)?;
        let mut node = &mut self.root;
        for (depth, element) in key.elements().iter().enumerate() {
            let levels_above = (key.elements().len() - 1 - depth).checked_sub(1);
            let table = levels_above.and_then(|level| property.table_places.get(level));
            node = node.child_mut(element, table.unwrap_or(&property.key_place))?;
        }
        node.property = Some(property);
        Ok(())
    }

    /// A key in this source alone.
    pub fn at(&self, key: &str) -> Cursor<'_> {
        Cursor::root(std::iter::once(self), &self.policy).at(&Key::parse(key))
    }

    /// Every property with its key, parents before children.
    pub fn properties(&self) -> Vec<(Key, &Property)> {
        let mut found = Vec::new();
        self.root.collect(&Key::default(), &mut found);
        found
    }
}

pub(super) fn too_deep() -> Problem {
    Problem::error(
        "too-deep",
        format!("properties are nested more than {MAX_DEPTH} levels deep"),
    )
    .fix("flatten the structure")
}

#[derive(Debug, Default)]
pub(super) struct Node {
    pub spelling: String,
    /// Where this element was first written.
    pub place: Option<Place>,
    pub property: Option<Property>,
    pub children: Vec<Node>,
    by_uniform: HashMap<String, Vec<usize>>,
}

impl Node {
    fn child_mut(&mut self, element: &str, place: &Place) -> Result<&mut Node, Problem> {
        let spellings = self.by_uniform.entry(uniform(element)).or_default();
        let known = spellings.iter().find(|&&at| self.children[at].spelling == element);
        if known.is_none() && spellings.len() == MAX_SPELLINGS {
            let message = format!("a key is spelt in more than {MAX_SPELLINGS} ways");
            let fix = "spell it in one way; case, `-` and `_` do not tell keys apart";
            return Err(Problem::error("too-large", message).at(place).fix(fix));
        }
        let at = known.copied().unwrap_or_else(|| {
            spellings.push(self.children.len());
            // Many nodes have one child, and a list would begin with room for four.
            if self.children.is_empty() {
                self.children.reserve_exact(1);
            }
            self.children.push(Node {
                spelling: element.to_owned(),
                place: Some(place.clone()),
                ..Node::default()
            });
            self.children.len() - 1
        });
        Ok(&mut self.children[at])
    }

    pub fn has_child(&self, uniform: &str) -> bool {
        self.by_uniform.contains_key(uniform)
    }

    /// The children that spell `element` in any way: the exact spelling, then the latest.
    pub fn matching(&self, element: &str) -> Vec<&Node> {
        if self.children.is_empty() {
            return Vec::new();
        }
        let spellings = self.by_uniform.get(&uniform(element)).into_iter().flatten();
        let mut nodes: Vec<&Node> = spellings.rev().map(|&at| &self.children[at]).collect();
        nodes.sort_by_key(|node| node.spelling != element);
        nodes
    }

    fn collect<'a>(&'a self, key: &Key, found: &mut Vec<(Key, &'a Property)>) {
        found.extend(self.property.as_ref().map(|property| (key.clone(), property)));
        for child in &self.children {
            child.collect(&key.child(&child.spelling), found);
        }
    }
}
