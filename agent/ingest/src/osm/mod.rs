//! OpenStreetMap: its file formats, and the places that its elements describe.

mod doors;
mod element;
mod json;
mod outline;
mod pbf;
mod places;
mod pool;
mod tags;
mod xml;

use bifrost_source::Diagnostic;

use self::element::Extract;
pub(crate) use json::{is_element, is_place, read_features};
pub(crate) use places::world;
pub(crate) use pool::Pool;

use crate::import::input::{self, Input};

pub(crate) fn read(name: &str, bytes: &[u8], input: Input) -> Result<Extract, Diagnostic> {
    match input {
        Input::Pbf => pbf::read(name, bytes),
        Input::Xml(source) => xml::read(&source),
        Input::Json(source) => json::read(name, &input::document(&source)?),
        Input::Other(_) => Err(input.refuse(name, "XML, JSON or PBF")),
    }
}
