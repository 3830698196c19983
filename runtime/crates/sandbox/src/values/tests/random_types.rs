//! Random signatures and values, and a component that passes each call on to an import of the same type.

use std::fmt::Write;

use fastrand::Rng;
use wit_component::{ComponentEncoder, StringEncoding};
use wit_parser::abi::{AbiVariant, WasmType};
use wit_parser::{Resolve, WorldItem};

use crate::values::item_plan::MIN_PLANNED_ITEMS;
use crate::{Type, Val};

const PRIMITIVES: [&str; 13] = [
    "bool", "u8", "u16", "u32", "u64", "s8", "s16", "s32", "s64", "f32", "f64", "char", "string",
];

/// Returns the WIT of a random type. The named types that it needs are added to `named`.
fn wit_type(random: &mut Rng, depth: usize, named: &mut Vec<String>) -> String {
    let mut inner = |random: &mut Rng| wit_type(random, depth - 1, named);
    let (keyword, count) = match random.u8(..if depth == 0 { 4 } else { 13 }) {
        0..4 => return PRIMITIVES[random.usize(..PRIMITIVES.len())].to_owned(),
        4 => return format!("list<{}>", inner(random)),
        5 => return format!("option<{}>", inner(random)),
        6 => {
            let ok = inner(random);
            let error = inner(random);
            let forms = [
                "result".to_owned(),
                format!("result<{ok}>"),
                format!("result<_, {error}>"),
                format!("result<{ok}, {error}>"),
            ];
            return random.choice(forms).unwrap();
        }
        7 => {
            return format!(
                "tuple<{}>",
                Vec::from_iter((0..random.usize(1..4)).map(|_| inner(random))).join(", ")
            );
        }
        8 if random.bool() => return format!("list<{}, {}>", inner(random), random.usize(1..4)),
        8 => {
            return format!(
                "map<{}, {}>",
                random.choice(["string", "u8", "s64"]).unwrap(),
                inner(random)
            );
        }
        9 => ("record", random.usize(1..6)),
        10 => ("variant", random.usize(1..5)),
        11 => ("enum", random.choice([1, 3, 256, 257]).unwrap()),
        _ => ("flags", random.choice([1, 8, 9, 16, 17, 32]).unwrap()),
    };
    let members = (0..count).map(|index| match keyword {
        "record" => format!("my-part{index}: {}", inner(random)),
        "variant" if random.u8(..4) > 0 => format!("case{index}({})", inner(random)),
        _ => format!("case{index}"),
    });
    let members = Vec::from_iter(members).join(", ");
    named.push(format!("{keyword} t{} {{ {members} }}", named.len()));
    format!("t{}", named.len() - 1)
}

/// Exports the functions `h0`, `h1` and so on, and imports `g0`, `g1` and so on.
pub(super) fn pipe(random: &mut Rng, count: usize, encoding: StringEncoding) -> Vec<u8> {
    let mut named = Vec::new();
    let mut functions = String::new();
    for index in 0..count {
        // The first ones have each number of core values once, and then too many.
        let params = match index {
            ..18 => Vec::from_iter((0..index).map(|at| format!("p{at}: {}", PRIMITIVES[random.usize(..12)]))),
            _ => Vec::from_iter((0..random.usize(..4)).map(|at| format!("p{at}: {}", wit_type(random, 3, &mut named)))),
        };
        let result = if random.u8(..5) == 0 {
            String::new()
        } else {
            format!(" -> {}", wit_type(random, 3, &mut named))
        };
        let signature = format!("func({}){result}", params.join(", "));
        writeln!(functions, "import g{index}: {signature}; export h{index}: {signature};").unwrap();
    }
    let mut resolve = Resolve::new();
    let package = resolve
        .push_str(
            "pipe.wit",
            &format!("package a:b; world pipe {{ {} {functions} }}", named.join("\n")),
        )
        .unwrap();
    let world = resolve.select_world(&[package], None).unwrap();

    let mut imports = String::new();
    let mut exports = String::new();
    for item in resolve.worlds[world].exports.values() {
        let WorldItem::Function(function) = item else { continue };
        let core = |variant| resolve.wasm_signature(variant, function);
        let import = core(AbiVariant::GuestImport);
        let export = core(AbiVariant::GuestExport);
        let number = &function.name[1..];
        let header =
            |params: &[_], results: &[_]| format!("(param {}) (result {})", core_types(params), core_types(results));
        writeln!(
            imports,
            "(import \"$root\" \"g{number}\" (func $g{number} {}))",
            header(&import.params, &import.results)
        )
        .unwrap();
        let arguments: String = (0..export.params.len()).map(|at| format!("local.get {at} ")).collect();
        let area = if import.retptr { "i32.const 8" } else { "" };
        writeln!(
            exports,
            "(func (export \"h{number}\") {} {arguments} {area} call $g{number} {area})",
            header(&export.params, &export.results)
        )
        .unwrap();
    }
    let mut module = wat::parse_str(format!("(module {imports} {exports} {ALLOCATOR})")).unwrap();
    wit_component::embed_component_metadata(&mut module, &resolve, world, encoding).unwrap();
    ComponentEncoder::default().module(&module).unwrap().encode().unwrap()
}

/// It never frees, and fills each allocation, so that a byte left unwritten would show.
const ALLOCATOR: &str = r#"
    (memory (export "memory") 200)
    (global $next (mut i32) (i32.const 65536))
    (func (export "cabi_realloc") (param $old i32) (param $had i32) (param i32) (param $size i32) (result i32) (local $new i32)
        (local.set $new (global.get $next))
        (global.set $next (i32.and (i32.add (local.get $new) (i32.add (local.get $size) (i32.const 15))) (i32.const -8)))
        (memory.fill (local.get $new) (i32.const 0xAA) (local.get $size))
        (memory.copy (local.get $new) (local.get $old) (select (local.get $had) (local.get $size) (i32.lt_u (local.get $had) (local.get $size))))
        (local.get $new))"#;

fn core_types(types: &[WasmType]) -> String {
    let name = |ty: &WasmType| match ty {
        WasmType::I32 | WasmType::Pointer | WasmType::Length => "i32 ",
        WasmType::I64 | WasmType::PointerOrI64 => "i64 ",
        WasmType::F32 => "f32 ",
        WasmType::F64 => "f64 ",
    };
    types.iter().map(name).collect()
}

pub(super) fn value(random: &mut Rng, ty: &Type) -> Val {
    let payload = |random: &mut Rng, ty: &Option<Type>| ty.as_ref().map(|ty| Box::new(value(random, ty)));
    let bits = random.u64(..);
    // Long lists are copied in another way than short ones.
    let length = random.usize(..4) + if random.u8(..4) == 0 { MIN_PLANNED_ITEMS } else { 0 };
    match ty {
        Type::Bool => Val::Bool(random.bool()),
        Type::U8 => Val::U8(bits as u8),
        Type::U16 => Val::U16(bits as u16),
        Type::U32 => Val::U32(bits as u32),
        Type::U64 => Val::U64(bits),
        Type::S8 => Val::S8(bits as i8),
        Type::S16 => Val::S16(bits as i16),
        Type::S32 => Val::S32(bits as i32),
        Type::S64 => Val::S64(bits as i64),
        Type::F32 => Val::Float32(
            random
                .choice([0.1, f32::INFINITY, f32::NAN, bits as i32 as f32 / 8.0])
                .unwrap(),
        ),
        Type::F64 => Val::Float64(
            random
                .choice([0.1, f64::NEG_INFINITY, bits as i64 as f64 / 3.0])
                .unwrap(),
        ),
        Type::Char => Val::Char(random.char(..)),
        Type::String => Val::String(
            (0..length)
                .map(|_| random.choice(['a', '"', '\0', 'ö', '日', '😀']).unwrap())
                .collect(),
        ),
        Type::List(item) => Val::List((0..length).map(|_| value(random, item)).collect()),
        Type::FixedList(item, length) => Val::FixedLengthList((0..*length).map(|_| value(random, item)).collect()),
        Type::Map(entry) => Val::Map(
            (0..length)
                .map(|_| (value(random, &entry[0]), value(random, &entry[1])))
                .collect(),
        ),
        Type::Record(fields) => Val::Record(
            fields
                .iter()
                .map(|(name, ty)| (name.clone(), value(random, ty)))
                .collect(),
        ),
        Type::Tuple(types) => Val::Tuple(types.iter().map(|ty| value(random, ty)).collect()),
        Type::Variant(cases) => {
            let (name, ty) = &cases[bits as usize % cases.len()];
            Val::Variant(name.clone(), payload(random, ty))
        }
        Type::Enum(names) => Val::Enum(
            random
                .choice([&names[bits as usize % names.len()], &names[names.len() - 1]])
                .unwrap()
                .clone(),
        ),
        Type::Flags(names) => Val::Flags(names.iter().filter(|_| random.bool()).cloned().collect()),
        Type::Option(inner) => Val::Option((length > 0).then(|| Box::new(value(random, inner)))),
        Type::Result(sides) if random.bool() => Val::Result(Ok(payload(random, &sides[0]))),
        Type::Result(sides) => Val::Result(Err(payload(random, &sides[1]))),
        Type::Own(_) | Type::Borrow(_) | Type::Concurrent(_) => unreachable!("none is generated"),
    }
}
