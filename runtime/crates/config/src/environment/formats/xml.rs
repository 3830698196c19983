//! Java's properties XML: `<properties><entry key="a">1</entry></properties>`.

use std::sync::Arc;

use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::{Document, lookalikes};
use crate::diagnostics::{Lookalike, Place, Problem, Problems, TextFile};
use crate::environment::source::Property;

pub(super) fn parse(file: &Arc<TextFile>, problems: &mut Problems) -> Vec<Document> {
    let mut reader = Reader::from_str(&file.text);
    reader.config_mut().expand_empty_elements = true;
    let mut parser = Parser { file, reader, start: 0 };
    let document = parser.document().map_err(|reason| {
        let markup = file.text.get(parser.start..parser.position()).unwrap_or_default();
        if let Some(found) = Lookalike::outside_strings(markup) {
            return lookalikes::syntax_error("XML", &found).at(&file.place(found.shifted(parser.start).span));
        }
        Problem::error("syntax", format!("this is not valid properties XML: {reason}"))
            .at(&file.place(parser.start..parser.position()))
            .fix(r#"write <properties><entry key="name">value</entry></properties>, with &amp; for & and &lt; for <"#)
    });
    let filled = problems.capture(document).filter(|document| !document.is_empty());
    for property in filled.iter().flatten() {
        if let Place::File(_, tag) = &property.key_place {
            let invisible = |tag: &str| Lookalike::all(tag).find(Lookalike::is_invisible);
            lookalikes::check(file, tag.clone(), invisible, "write it as `&#…;`", problems);
        }
    }
    filled.into_iter().collect()
}

#[derive(Debug, thiserror::Error)]
enum XmlError {
    #[error(transparent)]
    Malformed(#[from] quick_xml::Error),
    #[error(transparent)]
    Attribute(#[from] quick_xml::events::attributes::AttrError),
    /// It is well-formed, but not a properties document.
    #[error("{0}")]
    Structure(&'static str),
}

impl From<&'static str> for XmlError {
    fn from(reason: &'static str) -> Self {
        Self::Structure(reason)
    }
}

struct Parser<'a> {
    file: &'a Arc<TextFile>,
    reader: Reader<&'a [u8]>,
    /// Where the latest event starts.
    start: usize,
}

impl<'a> Parser<'a> {
    fn position(&self) -> usize {
        self.reader.buffer_position() as usize
    }

    fn next(&mut self) -> Result<Event<'a>, XmlError> {
        self.start = self.position();
        Ok(self.reader.read_event()?)
    }

    /// The next tag or the end. A document type is skipped, so nothing it names is ever fetched.
    fn next_tag(&mut self) -> Result<Event<'a>, XmlError> {
        loop {
            match self.next()? {
                Event::Decl(_) | Event::DocType(_) | Event::Comment(_) | Event::PI(_) => {}
                Event::Text(text) if text.trim().is_empty() => {}
                tag @ (Event::Start(_) | Event::End(_) | Event::Eof) => return Ok(tag),
                _ => return Err("there is text outside an <entry>".into()),
            }
        }
    }

    fn document(&mut self) -> Result<Document, XmlError> {
        let mut document = Vec::new();
        match self.next_tag()? {
            Event::Eof => return Ok(document),
            Event::Start(tag) if has_name(&tag, "properties") => {}
            _ => return Err("the root element is not <properties>".into()),
        }
        loop {
            match self.next_tag()? {
                Event::Start(tag) if has_name(&tag, "entry") => document.push(self.entry(&tag)?),
                Event::Start(tag) if has_name(&tag, "comment") => drop(self.content()?),
                Event::Start(_) => return Err("<properties> holds only <entry> and <comment>".into()),
                Event::End(_) => break,
                _ => return Err("<properties> is not closed".into()),
            }
        }
        match self.next_tag()? {
            Event::Eof => Ok(document),
            _ => Err("there is more after </properties>".into()),
        }
    }

    fn entry(&mut self, tag: &BytesStart<'_>) -> Result<Property, XmlError> {
        let key = tag.try_get_attribute("key")?;
        let key = key.ok_or("an <entry> has no `key` attribute")?;
        let name = key.normalized_value(XmlVersion::Implicit1_0)?;
        let key_place = self.file.place(self.start..self.position());
        let start = self.position();
        let text = self.content()?;
        Ok(Property {
            key_place,
            ..Property::new(name, text, self.file.place(start..self.start))
        })
    }

    fn content(&mut self) -> Result<String, XmlError> {
        let mut text = String::new();
        loop {
            match self.next()? {
                Event::Text(part) => text.push_str(&part.xml10_content()),
                Event::CData(part) => text.push_str(&part.xml10_content()),
                Event::GeneralRef(entity) => match entity.resolve_char_ref()? {
                    Some(c) => text.push(c),
                    None => text.push_str(resolve_xml_entity(&entity).ok_or("an entity is not one of XML's five")?),
                },
                Event::Comment(_) => {}
                Event::End(_) => return Ok(text),
                _ => return Err("an <entry> holds text only, and must be closed".into()),
            }
        }
    }
}

fn has_name(tag: &BytesStart<'_>, name: &str) -> bool {
    tag.name().as_ref() == name
}
