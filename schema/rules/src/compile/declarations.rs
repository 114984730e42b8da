//! Constants and controls. Every file's are known to the rules of all files.

use bifrost_bigraph::{ControlSpec, Type, Value};
use bifrost_source::Source;

use super::expression::{Scope, is_reserved};
use super::{Checked, Compiler};
use crate::faults::Reported;
use crate::limits;
use crate::operator::weight;
use crate::rule::Expr;
use crate::syntax::{self, Control, File, Word};

impl<'a> Compiler<'a> {
    pub fn declare(&mut self, files: &[(&'a Source, File)]) {
        let mut waiting = Vec::new();
        for (source, file) in files {
            self.source = source;
            self.declare_constants(file);
            waiting.extend(file.controls.iter().map(|control| (*source, control)));
        }
        // Refinements go first, each after its base, so that the order of the files does not matter.
        waiting.sort_by_key(|(_, control)| control.refines.is_none());
        let new: Vec<_> = waiting.iter().filter(|(_, control)| control.refines.is_some()).collect();
        let refining: rustc_hash::FxHashSet<_> = new.iter().map(|(_, control)| &control.name.text).collect();
        for _ in 0..limits::NESTING {
            waiting.retain(|(source, control)| {
                let needed = control.refines.as_ref().unwrap_or(&control.name);
                let fresh = control.refines.is_none() && !refining.contains(&needed.text);
                let ready = fresh || self.controls.control(&needed.text).is_some();
                if ready {
                    self.source = source;
                    self.declare_control(control);
                }
                !ready
            });
        }
        for (source, control) in waiting {
            self.source = source;
            match &control.refines {
                Some(base) if refining.contains(&base.text) => {
                    let message =
                        format!("`{}` refines itself, or too many others in turn", control.name.text);
                    self.error(&base.span, message, "refine a control that is already declared");
                }
                Some(base) => {
                    self.unknown(base, format!("there is no control `{}`", base.text), self.control_names());
                }
                None => {}
            }
            // Rules that use it are still checked.
            self.furnish(control, None);
        }
        for name in self.context.iter().flat_map(|context| &context.controls) {
            // One that cannot be a control's name is reported where the graph is loaded.
            self.controls.intern_control(name).ok();
        }
    }

    pub fn declare_constants(&mut self, file: &File) {
        for (name, value) in &file.constants {
            let value = value.as_ref().ok_or(Reported).and_then(|value| self.constant(value));
            if is_reserved(&name.text) || self.constants.insert(name.text.clone(), value).is_some() {
                self.error(
                    &name.span,
                    format!("`{}` already has a meaning", name.text),
                    "choose another name",
                );
            }
        }
    }

    pub fn constant(&mut self, written: &syntax::Expr) -> Checked<Value> {
        let expr = if written.reads_a_node() {
            None
        } else {
            Some(self.expression(written, &Scope::default())?.expr)
        };
        match expr {
            Some(Expr::Constant(Some(value))) => Ok(value),
            _ => Err(self.error(
                &written.span,
                "this must be a constant",
                "write a value, or the name of a `const`",
            )),
        }
    }

    /// A short file could otherwise spell out a long constant any number of times.
    pub fn charge(&mut self, value: &Value, span: &syntax::Span) -> Checked<()> {
        if self.bulk > limits::CONSTANTS {
            return Err(Reported);
        }
        self.bulk += weight(value).unwrap_or(limits::MAX_FILE_BYTES);
        if self.bulk > limits::CONSTANTS {
            let message =
                format!("the uses of constants pass the limit of {} bytes and items", limits::CONSTANTS);
            return Err(self.error(span, message, "keep long lists in properties"));
        }
        Ok(())
    }

    fn declare_control(&mut self, control: &Control) {
        self.furnish(control, control.refines.as_ref().map(|base| base.text.to_string()));
    }

    fn furnish(&mut self, control: &Control, refines: Option<String>) {
        if self.faults.is_full() {
            return;
        }
        let spec = ControlSpec {
            name: control.name.text.to_string(),
            refines,
            ports: control.ports.iter().map(|port| port.text.to_string()).collect(),
            props: control.properties.iter().filter_map(|property| self.property(property).ok()).collect(),
        };
        let extends = spec.refines.is_none() && self.controls.control(&spec.name).is_some();
        if let Err(error) = if extends { self.controls.extend(&spec) } else { self.controls.declare(&spec) } {
            let help = "to add to a control that exists, give new properties and no `: Base`";
            self.error(&control.name.span, error.to_string(), help);
        }
    }

    fn property(
        &mut self,
        (name, ty, default): &(Word, Word, Option<syntax::Expr>),
    ) -> Checked<(String, Type, Option<Value>)> {
        if matches!(name.text.as_str(), "id" | "name" | "n") {
            let message = format!("`{}` has its own meaning in a pattern", name.text);
            return Err(self.error(&name.span, message, "choose another name"));
        }
        let ty = Type::named(&ty.text).ok_or_else(|| {
            let known = Type::NAMES.iter().map(|(name, _)| name.to_string()).collect();
            self.unknown(ty, format!("there is no type `{}`", ty.text), known)
        })?;
        let default = default.as_ref().and_then(|written| {
            let value = self.constant(written).ok()?;
            let typed = value.coerce(ty);
            if typed.is_none() {
                self.mistyped(&written.span, &name.text, ty, value.ty());
            }
            typed
        });
        Ok((name.text.to_string(), ty, default))
    }
}
