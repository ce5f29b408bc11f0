//! Holds the product's source, less its test code, to the layers in `docs/architecture.md`.
//!
//! A path is an import of the file that it names. Re-exports are not followed, so `crate::Name`
//! imports the crate's root: a reader should see from a path which layer it reaches.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    fs,
};

use proc_macro2::{TokenStream, TokenTree};
use quote::ToTokens;
use syn::{
    Attribute, Meta, Token, UseTree,
    parse::{ParseStream, Parser},
    punctuated::Punctuated,
    visit::{self, Visit},
};

const LIBRARIES: [&str; 4] = ["core", "proto", "server", "client"];
const LAYERS: [&str; 4] = ["protocol", "os", "io", "program"];
const IMPURE_CRATES: [&str; 6] =
    ["tokio", "tokio_util", "socket2", "rustix", "tracing", "tempfile"];
const IMPURE_IN_STD: [&str; 8] = ["net", "fs", "os", "process", "env", "thread", "path", "*"];
const CLOCKS: [&str; 2] = ["Instant", "SystemTime"];

#[test]
fn no_modules_import_in_a_circle() {
    assert_none(products().flat_map(|product| product.circles()));
}

#[test]
fn each_layer_of_proto_imports_only_those_below_it() {
    assert_none(product("proto", "lib").imports_out_of_order());
}

#[test]
fn the_protocol_names_no_runtime_socket_clock_or_file() {
    assert_none(product("proto", "lib").impurities());
}

#[test]
fn only_the_os_layer_asks_which_system_it_is_on() {
    assert_none(products().flat_map(|product| product.stray_system_checks()));
}

#[test]
fn a_library_hides_nothing_but_its_internal_module() {
    assert_none(LIBRARIES.iter().flat_map(|folder| product(folder, "lib").stray_hidden_items()));
}

#[track_caller]
fn assert_none(faults: impl IntoIterator<Item = String>) {
    let faults: Vec<_> = faults.into_iter().collect();
    assert!(faults.is_empty(), "\n{}\n", faults.join("\n"));
}

fn products() -> impl Iterator<Item = Crate> {
    let libraries = LIBRARIES.map(|folder| (folder, "lib"));
    let crates = libraries.into_iter().chain([("server", "main"), ("client", "main")]);
    crates.map(|(folder, root)| product(folder, root))
}

fn product(folder: &str, root: &str) -> Crate {
    let source = format!("{}/../{folder}/src", env!("CARGO_MANIFEST_DIR"));
    Crate::read(folder, root, &|file| fs::read_to_string(format!("{source}/{file}")).ok())
}

/// The segments of a path. A module's path starts with its crate's name.
type Path = Vec<String>;

#[derive(Default)]
struct Crate {
    name: String,
    /// For each module, the module whose file holds it.
    files: BTreeMap<Path, Path>,
    /// Each path that is written, after the module in which it is.
    mentions: BTreeSet<(Path, Path)>,
    /// What a name that a module imports stands for.
    aliases: BTreeMap<(Path, String), Path>,
    hidden: Vec<String>,
    /// The modules with a `cfg` that names a system.
    system_checks: BTreeSet<Path>,
}

impl Crate {
    fn read(name: &str, root: &str, open: &dyn Fn(&str) -> Option<String>) -> Self {
        let found = Self { name: name.into(), ..Self::default() };
        let module = vec![name.to_owned()];
        let mut reader = Reader { found, open, file: module.clone(), module };
        reader.read_file(&[format!("{root}.rs")]);
        reader.found
    }

    fn circles(&self) -> Vec<String> {
        let imports = self.imports();
        let between_siblings = imports.iter().filter_map(|(from, to)| {
            let fork = from.iter().zip(*to).position(|(from, to)| from != to)?;
            Some((&from[..=fork], &to[..=fork]))
        });
        let graphs = [imports.clone(), between_siblings.collect()];
        let circles: BTreeSet<_> = graphs
            .iter()
            .flat_map(|edges| edges.iter().filter_map(|(from, _)| shortest_circle(edges, from)))
            .collect();
        circles.into_iter().collect()
    }

    /// What is in no layer, such as the root, stands above them all.
    fn imports_out_of_order(&self) -> Vec<String> {
        let rank = |file: &[String]| {
            let layer = LAYERS.iter().position(|layer| file.get(1).is_some_and(|is| is == layer));
            layer.unwrap_or(LAYERS.len())
        };
        let upwards = self.imports().into_iter().filter(|(from, to)| rank(from) < rank(to));
        upwards.map(|(from, to)| format!("{} imports {}", from.join("::"), to.join("::"))).collect()
    }

    fn impurities(&self) -> Vec<String> {
        let protocol = vec![self.name.clone(), LAYERS[0].into()];
        if !self.files.values().any(|file| file.len() > 2 && file.starts_with(&protocol)) {
            return vec![format!("{} has no folder {}", self.name, LAYERS[0])];
        }
        let is_in = |names: &[&str], name: &String| names.contains(&name.as_str());
        let is_impure = |path: &Path| {
            is_in(&IMPURE_CRATES, &path[0])
                || matches!(&path[..], [std, part, ..] if std == "std" && is_in(&IMPURE_IN_STD, part))
                || path.iter().any(|name| is_in(&CLOCKS, name))
        };
        self.paths()
            .filter(|(module, path)| module.starts_with(&protocol) && is_impure(path))
            .map(|(module, path)| format!("{} names {}", module.join("::"), path.join("::")))
            .collect()
    }

    fn stray_system_checks(&self) -> Vec<String> {
        let os = ["proto".to_owned(), "os".to_owned()];
        let stray = self.system_checks.iter().filter(|module| !module.starts_with(&os));
        stray.map(|module| format!("{} has a cfg for a system", module.join("::"))).collect()
    }

    fn stray_hidden_items(&self) -> Vec<String> {
        match &self.hidden[..] {
            [only] if *only == format!("{}::internal", self.name) => Vec::new(),
            all => all.iter().map(|place| format!("#[doc(hidden)] at {place}")).collect(),
        }
    }

    /// Every mention, with an imported first name spelled out.
    fn paths(&self) -> impl Iterator<Item = (&Path, Path)> {
        self.mentions.iter().map(|(module, path)| {
            match self.aliases.get(&(module.clone(), path[0].clone())) {
                Some(start) if path.len() > 1 => (module, [start, &path[1..]].concat()),
                _ => (module, path.clone()),
            }
        })
    }

    fn imports(&self) -> BTreeSet<(&[String], &[String])> {
        self.paths()
            .filter_map(|(module, path)| Some((&*self.files[module], self.resolve(module, &path)?)))
            .filter(|(from, to)| from != to)
            .collect()
    }

    /// The file of the last module along `path`. A path into another crate stays where it began.
    fn resolve(&self, module: &Path, path: &[String]) -> Option<&[String]> {
        let mut at = module.clone();
        for name in path {
            match name.as_str() {
                "crate" => at.truncate(1),
                "super" => drop(at.pop()),
                "self" => {}
                _ => {
                    at.push(name.clone());
                    // A lone name is a variable or a function, even if a module shares it.
                    if path.len() == 1 || !self.files.contains_key(&at) {
                        at.pop();
                        break;
                    }
                }
            }
        }
        self.files.get(&at).map(Vec::as_slice)
    }
}

/// Written from its least member, so that a circle reads the same wherever it was entered.
fn shortest_circle(edges: &BTreeSet<(&[String], &[String])>, start: &[String]) -> Option<String> {
    let (mut trails, mut seen) = (VecDeque::from([vec![start]]), BTreeSet::new());
    while let Some(mut trail) = trails.pop_front() {
        let last = trail[trail.len() - 1];
        if edges.contains(&(last, start)) {
            let least = (0..trail.len()).min_by_key(|index| trail[*index])?;
            trail.rotate_left(least);
            trail.push(trail[0]);
            return Some(trail.iter().map(|file| file.join("::")).collect::<Vec<_>>().join(" → "));
        }
        let next = edges.iter().filter(|(from, to)| *from == last && seen.insert(*to));
        trails.extend(next.map(|(_, to)| [&trail[..], &[*to]].concat()));
    }
    None
}

/// Walks a crate from its root, by its `mod` lines.
struct Reader<'a> {
    found: Crate,
    open: &'a dyn Fn(&str) -> Option<String>,
    module: Path,
    file: Path,
}

impl Reader<'_> {
    fn read_file(&mut self, candidates: &[String]) {
        let text = candidates.iter().find_map(|file| (self.open)(file));
        let text = text.unwrap_or_else(|| panic!("{} has no {candidates:?}", self.found.name));
        let outer = std::mem::replace(&mut self.file, self.module.clone());
        self.found.files.insert(self.module.clone(), self.file.clone());
        if names_a_system(text.parse().unwrap(), false) {
            self.found.system_checks.insert(self.module.clone());
        }
        self.visit_file(&syn::parse_file(&text).unwrap());
        self.file = outer;
    }

    fn mention(&mut self, path: Path) {
        if !path.is_empty() {
            self.found.mentions.insert((self.module.clone(), path));
        }
    }

    fn import(&mut self, start: &[String], tree: &UseTree) {
        let with = |name: &dyn ToString| [start, &[name.to_string()]].concat();
        let (name, alias) = match tree {
            UseTree::Path(path) => return self.import(&with(&path.ident), &path.tree),
            UseTree::Group(group) => return group.items.iter().for_each(|t| self.import(start, t)),
            UseTree::Glob(_) => return self.mention(with(&"*")),
            UseTree::Name(name) => (&name.ident, None),
            UseTree::Rename(rename) => (&rename.ident, Some(rename.rename.to_string())),
        };
        let path = if name == "self" { start.to_vec() } else { with(name) };
        let alias = alias.unwrap_or_else(|| path[path.len() - 1].clone());
        // `pub use parse::parse` must not hide the module behind its function.
        if alias != path[0] {
            self.found.aliases.insert((self.module.clone(), alias), path.clone());
        }
        self.mention(path);
    }
}

macro_rules! unless_for_tests {
    ($($method:ident: $node:ident),*) => {$(
        fn $method(&mut self, node: &syn::$node) {
            if !is_for_tests(node) {
                visit::$method(self, node);
            }
        }
    )*};
}

impl Visit<'_> for Reader<'_> {
    unless_for_tests!(
        visit_item: Item, visit_impl_item: ImplItem, visit_trait_item: TraitItem, visit_stmt: Stmt,
        visit_field: Field, visit_field_value: FieldValue, visit_variant: Variant, visit_arm: Arm
    );

    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        self.module.push(item.ident.to_string());
        if item.attrs.iter().any(hides) {
            self.found.hidden.push(self.module.join("::"));
        }
        if let Some((_, items)) = &item.content {
            self.found.files.insert(self.module.clone(), self.file.clone());
            items.iter().for_each(|item| self.visit_item(item));
        } else {
            let stem = self.module[1..].join("/");
            self.read_file(&[format!("{stem}.rs"), format!("{stem}/mod.rs")]);
        }
        self.module.pop();
    }

    fn visit_attribute(&mut self, attribute: &Attribute) {
        if hides(attribute) {
            self.found.hidden.push(format!("an item in {}", self.module.join("::")));
        }
        visit::visit_attribute(self, attribute);
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        item.attrs.iter().for_each(|attribute| self.visit_attribute(attribute));
        self.import(&[], &item.tree);
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        self.mention(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    /// A macro's arguments are not parsed, so there a path is any names joined by `::`.
    fn visit_token_stream(&mut self, tokens: &TokenStream) {
        let (mut path, mut colons) = (Path::new(), 0);
        for token in tokens.clone() {
            match token {
                TokenTree::Punct(mark) if mark.as_char() == ':' => {
                    colons += 1;
                    continue;
                }
                TokenTree::Ident(name) if colons == 2 => path.push(name.to_string()),
                TokenTree::Ident(name) => {
                    self.mention(std::mem::replace(&mut path, vec![name.to_string()]));
                }
                // `pub(super)` names a module without importing it.
                TokenTree::Group(group) if path != ["pub"] => {
                    self.mention(std::mem::take(&mut path));
                    self.visit_token_stream(&group.stream());
                }
                _ => self.mention(std::mem::take(&mut path)),
            }
            colons = 0;
        }
        self.mention(path);
    }
}

/// Looks inside `cfg`, `cfg!`, `cfg_attr` and `cfg_select!`, wherever they stand.
fn names_a_system(tokens: TokenStream, is_in_cfg: bool) -> bool {
    let mut name = String::new();
    tokens.into_iter().any(|token| match token {
        TokenTree::Ident(ident) => {
            name = ident.to_string();
            is_in_cfg && (name.starts_with("target_") || name == "unix" || name == "windows")
        }
        TokenTree::Group(group) => {
            let follows_cfg = std::mem::take(&mut name).starts_with("cfg");
            names_a_system(group.stream(), is_in_cfg || follows_cfg)
        }
        _ => false,
    })
}

fn hides(attribute: &Attribute) -> bool {
    fn within(meta: &Meta) -> bool {
        match meta.path().get_ident() {
            Some(name) if name == "doc" => arguments(meta).any(|it| it.path().is_ident("hidden")),
            Some(name) if name == "cfg_attr" => arguments(meta).any(|it| within(&it)),
            _ => false,
        }
    }
    within(&attribute.meta)
}

fn is_for_tests(node: &impl ToTokens) -> bool {
    fn needs_test(meta: &Meta) -> bool {
        let is_all = meta.path().is_ident("cfg") || meta.path().is_ident("all");
        is_all && arguments(meta).any(|it| it.path().is_ident("test") || needs_test(&it))
    }
    let leading = |input: ParseStream<'_>| {
        let attributes = Attribute::parse_outer(input)?;
        input.parse::<TokenStream>().map(|_| attributes)
    };
    leading.parse2(node.to_token_stream()).unwrap().iter().any(|it| needs_test(&it.meta))
}

fn arguments(meta: &Meta) -> impl Iterator<Item = Meta> {
    let parser = Punctuated::<Meta, Token![,]>::parse_terminated;
    meta.require_list().and_then(|list| list.parse_args_with(parser)).into_iter().flatten()
}

mod samples {
    use super::*;

    fn sample(files: &[(&str, &str)]) -> Crate {
        let open = |name: &str| Some(files.iter().find(|file| file.0 == name)?.1.to_owned());
        Crate::read("x", "lib", &open)
    }

    /// The circles when `b` imports `a`, and `a` is this.
    fn circles_with(a: &str) -> Vec<String> {
        sample(&[("lib.rs", "mod a; mod b;"), ("a.rs", a), ("b.rs", "use crate::a::A;")]).circles()
    }

    #[test]
    fn each_way_to_import_closes_a_circle() {
        for a in [
            "use crate::{b::{self, B}};",
            "pub use super::b::*;",
            "fn f() -> Vec<crate::b::B> {}",
            "fn f() { select! { x = (self::super::b::f()) => {} } }",
            "mod inner { use super::super::b; }",
            "use crate as root; type A = root::b::B;",
            "#[cfg(not(test))] use crate::b;",
            "#[cfg(any(test, unix))] use crate::b;",
        ] {
            assert_eq!(circles_with(a), ["x::a → x::b → x::a"], "{a}");
        }
    }

    #[test]
    fn comments_visibility_and_test_code_import_nothing() {
        for a in [
            "/// See [`crate::b`].\npub(in crate::b) struct A;",
            "#[cfg(test)] mod tests;",
            "#[cfg(all(unix, test))] use crate::b;",
            "impl A { #[cfg(test)] fn f(_: crate::b::B) {} }",
            "fn f() { #[cfg(test)] crate::b::f(); }",
        ] {
            assert_none(circles_with(a));
        }
    }

    #[test]
    fn a_parent_may_import_its_child_or_the_child_its_parent_but_not_both() {
        let circles = |lib, a| sample(&[("lib.rs", lib), ("a.rs", a)]).circles();
        assert_none(circles("mod a; fn f(a: u8) -> u8 { a }", "use crate::Name;"));
        assert_none(circles("mod a; pub use a::A;", "pub(super) struct A; m!(pub(super) x);"));
        for lib in ["mod a; pub use a::A;", "mod a; pub use a::a;", "mod a; fn f() { a::f() }"] {
            assert_eq!(circles(lib, "use crate::A;"), ["x → x::a → x"]);
        }
    }

    #[test]
    fn folders_may_not_import_each_other_even_through_different_files() {
        let found = sample(&[
            ("lib.rs", "mod top;"),
            ("top/mod.rs", "mod a; mod b;"),
            ("top/a/mod.rs", "mod one; mod two;"),
            ("top/a/one.rs", "use crate::top::b::B;"),
            ("top/a/two.rs", ""),
            ("top/b.rs", "mod three;"),
            ("top/b/three.rs", "use crate::top::a::two::Two;"),
        ]);
        assert_eq!(found.circles(), ["x::top::a → x::top::b → x::top::a"]);
    }

    /// A crate in layers, with this one file in `protocol`.
    fn layered(record: &str) -> Crate {
        sample(&[
            ("lib.rs", "mod protocol; mod io;"),
            ("protocol/mod.rs", "mod record;"),
            ("protocol/record.rs", record),
            ("io.rs", "use {crate::protocol::record, tokio::net};"),
        ])
    }

    #[test]
    fn a_layer_may_import_neither_a_higher_one_nor_the_root() {
        let faults = |record| layered(record).imports_out_of_order();
        assert_none(faults("use std::io;"));
        assert_eq!(faults("use crate::io::Channel;"), ["x::protocol::record imports x::io"]);
        assert_eq!(faults("use crate::Channel;"), ["x::protocol::record imports x"]);
    }

    #[test]
    fn the_protocol_must_be_there_and_pure() {
        assert_none(layered("use std::{io::{self, ErrorKind}, time::Duration};").impurities());
        for record in [
            "use tokio_util::codec;",
            "use std::{fmt, net::IpAddr};",
            "use std::time::*; fn f(now: Instant) {}",
            "use std as s; fn f() { s::fs::read(0); }",
            "fn f() { ::tracing::warn!(); }",
            "fn f() { vec![std::time::SystemTime::now()]; }",
            "#[tokio::main] fn f() {}",
        ] {
            assert_eq!(layered(record).impurities().len(), 1, "{record}");
        }
        assert_eq!(sample(&[("lib.rs", "")]).impurities(), ["x has no folder protocol"]);
    }

    #[test]
    fn each_way_to_ask_for_the_system_is_found() {
        let faults = |record| layered(record).stray_system_checks().len();
        assert_eq!(faults("#[cfg(feature = \"cli\")] use std::os::unix;"), 0);
        for record in [
            "#[cfg(unix)] fn f() {}",
            "#![cfg_attr(not(windows), allow(unused))]",
            "fn f() { if cfg!(any(test, target_os = \"linux\")) {} }",
            "m! { #[cfg(target_arch = \"x86_64\")] A }",
        ] {
            assert_eq!(faults(record), 1, "{record}");
        }
    }

    #[test]
    fn only_the_internal_module_may_be_hidden() {
        let faults = |lib| sample(&[("lib.rs", lib)]).stray_hidden_items().len();
        assert_eq!(faults("#[doc(hidden)] pub mod internal {}"), 0);
        assert_eq!(faults("#[doc(hidden)] pub mod cli {}"), 1);
        assert_eq!(faults("#[doc(hidden)] pub use a::internal;"), 1);
        assert_eq!(faults("impl A { #[cfg_attr(unix, doc(hidden))] pub fn f() {} }"), 1);
        assert_eq!(faults("#[doc(hidden)] pub mod internal { #[doc(hidden)] impl A {} }"), 2);
    }
}
