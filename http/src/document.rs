//! What every operation's documentation has: its roles, its errors and an example.

use std::collections::BTreeMap;

use pruw_core::api::{ErrorCode, Problem, Role};
use serde_json::{Value, json};
use utoipa::{
    PartialSchema, ToSchema,
    openapi::{
        Components, ContentBuilder, HeaderBuilder, ObjectBuilder, OpenApi, Paths, Ref, RefOr,
        Response, ResponseBuilder, Schema, Type,
        path::Operation,
        security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme},
    },
};

use crate::failure::{PROBLEM_JSON, TYPE_PREFIX, Typed};

const CONVENTIONS: &str = "An error is `application/problem+json` with a stable `code`. Every \
    answer has an `X-Request-Id`, the caller's own if it sent one, which is also in the log. Later \
    releases may add fields and codes.";

pub(crate) fn add_conventions(document: &mut OpenApi) {
    document.info.license = None;
    append(&mut document.info.description, CONVENTIONS);
    let components = document.components.get_or_insert_with(Components::new);
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    components.add_security_scheme("token", bearer);
    let mut schemas = vec![(Problem::name().into(), problem_schema())];
    Problem::schemas(&mut schemas);
    components.schemas.extend(schemas);
}

/// The schema of [`Typed`], as one object, which client generators take best.
fn problem_schema() -> RefOr<Schema> {
    let RefOr::T(Schema::Object(problem)) = Problem::schema() else {
        unreachable!("a problem is a struct")
    };
    let description = format!("`{TYPE_PREFIX}` and the code, for clients that follow RFC 9457.");
    let kind = ObjectBuilder::new().schema_type(Type::String).description(Some(description));
    ObjectBuilder::from(problem).property("type", kind).required("type").into()
}

/// Gives each body and answer the example of its schema.
pub(crate) fn add_examples(document: &mut OpenApi, examples: &BTreeMap<String, Value>) {
    for (_, _, operation) in operations(&mut document.paths) {
        let body = operation.request_body.iter_mut().filter_map(inline);
        let answers = operation.responses.responses.values_mut().filter_map(inline);
        let contents = (body.flat_map(|body| body.content.values_mut()))
            .chain(answers.flat_map(|answer| answer.content.values_mut()));
        for content in contents.filter_map(inline).filter(|content| content.example.is_none()) {
            if let Some(RefOr::Ref(schema)) = &content.schema {
                content.example = examples.get(&schema.ref_location).cloned();
            }
        }
    }
}

/// Writes down the roles, the error answers and an example call of the operations in `paths`.
pub(crate) fn describe(paths: &mut Paths, roles: &[Role], errors: &[ErrorCode]) {
    let names: Vec<String> = roles.iter().map(Role::to_string).collect();
    let callers = if roles.is_empty() { "anyone, with no token".into() } else { names.join(", ") };
    for (method, path, operation) in operations(paths) {
        operation.extensions.get_or_insert_default().insert("x-roles".into(), json!(names));
        let token = (!roles.is_empty()).then(|| SecurityRequirement::new("token", [""; 0]));
        operation.security = Some(token.into_iter().collect());
        let call = curl(method, path, operation, !roles.is_empty());
        append(&mut operation.description, &format!("Role: {callers}.\n\n```sh\n{call}\n```"));

        let mut by_status = BTreeMap::<u16, Vec<ErrorCode>>::new();
        for code in errors.iter().copied().chain(common_errors(operation, roles)) {
            let listed = by_status.entry(code.status()).or_default();
            listed.extend((!listed.contains(&code)).then_some(code));
        }
        for (status, codes) in by_status {
            operation.responses.responses.insert(status.to_string(), refusal(&codes).into());
        }
    }
}

fn common_errors(operation: &Operation, roles: &[Role]) -> Vec<ErrorCode> {
    let mut codes = vec![ErrorCode::RequestTimeout, ErrorCode::Internal, ErrorCode::Busy];
    codes.extend((!roles.is_empty()).then_some(ErrorCode::Unauthorized));
    if operation.parameters.is_some() || operation.request_body.is_some() {
        codes.extend([ErrorCode::BadRequest, ErrorCode::NotFound]);
    }
    if operation.request_body.is_some() {
        codes.extend([ErrorCode::TooLarge, ErrorCode::UnsupportedMediaType]);
    }
    codes
}

/// The answer for `codes`, which share a status.
fn refusal(codes: &[ErrorCode]) -> Response {
    let line = |code: &ErrorCode| format!("- `{}`: {}.", code.name(), code.title());
    let example = codes[0].because("What went wrong, and what to do about it.");
    let content = ContentBuilder::new()
        .schema(Some(Ref::from_schema_name(Problem::name())))
        .example(Some(json!(Typed::of(&example))));
    let mut answer = ResponseBuilder::new()
        .description(codes.iter().map(line).collect::<Vec<_>>().join("\n"))
        .content(PROBLEM_JSON, content.build());
    if codes.contains(&ErrorCode::Busy) {
        let wait = HeaderBuilder::new().description(Some("Seconds to wait, when `busy`."));
        answer = answer.header("Retry-After", wait.build());
    }
    answer.build()
}

/// A call with the examples of the required parameters.
fn curl(method: &str, path: &str, operation: &Operation, with_token: bool) -> String {
    let operation = json!(operation);
    let mut target = path.to_owned();
    let parameters = operation["parameters"].as_array().into_iter().flatten();
    for parameter in parameters.filter(|parameter| parameter["required"] == true) {
        let [name, value] = ["name", "example"].map(|key| parameter[key].to_string());
        let [name, value] = [&name, &value].map(|text| text.trim_matches('"'));
        if parameter["in"] == "path" {
            target = target.replace(&format!("{{{name}}}"), value);
        } else {
            target += &format!("{}{name}={value}", if target.contains('?') { '&' } else { '?' });
        }
    }
    let token = if with_token { r#" -H "Authorization: Bearer $TOKEN""# } else { "" };
    let media = operation["requestBody"]["content"].as_object().and_then(|all| all.keys().next());
    let body = media.map(|media| format!(" -H 'Content-Type: {media}' --data-binary @body"));
    format!(r#"curl -X {method} "$URL{target}"{token}{}"#, body.unwrap_or_default())
}

fn append(text: &mut Option<String>, paragraph: &str) {
    *text = Some(text.take().map(|text| text + "\n\n").unwrap_or_default() + paragraph);
}

fn inline<T>(item: &mut RefOr<T>) -> Option<&mut T> {
    match item {
        RefOr::T(item) => Some(item),
        RefOr::Ref(_) => None,
    }
}

fn operations(paths: &mut Paths) -> impl Iterator<Item = (&'static str, &str, &mut Operation)> {
    paths.paths.iter_mut().flat_map(|(path, item)| {
        let slots = [&mut item.get, &mut item.put, &mut item.post, &mut item.delete];
        let named = ["GET", "PUT", "POST", "DELETE"].into_iter().zip(slots);
        named.filter_map(move |(method, slot)| Some((method, path.as_str(), slot.as_mut()?)))
    })
}
