//! Tokens, addresses and versions.

use http::Request;
use mra_distributed::{Coordinator, Token, Worker};
use tokio::net::TcpListener;
use tonic::body::Body;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Server};
use tonic::{Code, Status};
use tower::ServiceExt;

use crate::faults::CRAWL;
use crate::support::*;

fn token(secret: &str) -> Token {
    Token::new(secret).unwrap()
}

async fn guarded() -> String {
    serve(Worker::new(&local(2)).with_token(token("sesame"))).await
}

/// The status with which a worker answers a bare call.
async fn call(url: &str, method: &str, headers: &[(&str, &str)]) -> Status {
    let request = Request::post(format!("/worker.WorkerService/{method}")).header("content-type", "application/grpc");
    let request = headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
    let channel = Channel::from_shared(url.to_owned()).unwrap().connect_lazy();
    Status::from_header_map(channel.oneshot(request.body(Body::empty()).unwrap()).await.unwrap().headers()).unwrap()
}

#[tokio::test]
async fn only_the_right_token_runs_a_query() {
    let urls = [guarded().await, guarded().await];
    let (without, local) = both(&urls, 50).await;
    let with = async |secret| spread(&local, &Coordinator::new(&urls).unwrap().with_token(token(secret))).await;
    assert!(error(&without, CRAWL).await.contains("needs a token"));
    for wrong in ["sesam", "sesame2", "Sesame"] {
        let error = error(&with(wrong).await, CRAWL).await;
        assert!(
            error.contains("another token") && error.contains("http://127.0.0.1") && !error.contains("esam"),
            "{error}"
        );
    }
    assert_same(&with("sesame").await, &local, CRAWL).await;
}

#[tokio::test]
async fn every_call_needs_the_token_and_then_the_version() {
    let url = guarded().await;
    for method in ["CoordinatorChannel", "ExecuteTask", "GetWorkerInfo", "Other"] {
        assert_eq!(call(&url, method, &[]).await.code(), Code::Unauthenticated);
        let refusal = call(&url, method, &[("authorization", "Bearer sesame"), ("mra-version", "MRA 0.0.1")]).await;
        assert!(refusal.message().contains("another version") && refusal.message().contains("MRA 0.0.1"), "{refusal}");
    }
}

#[tokio::test]
async fn health_and_metrics_need_no_token_and_a_browser_can_call_nothing_else() {
    let url = guarded().await;
    call(&url, "GetWorkerInfo", &[]).await;
    assert!(get(&url, "/health").await.starts_with("HTTP/1.1 200"));
    assert_eq!(metric(&url, "refused_calls_total").await, 1.0);
    let call = "POST /worker.WorkerService/GetWorkerInfo HTTP/1.1\r\nauthorization: Bearer sesame";
    assert!(http(&url, call).await.starts_with("HTTP/1.1 404"));
}

#[tokio::test]
async fn a_worker_of_another_version_is_named() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let urls = [serve(Worker::new(&local(2))).await, format!("http://{}", listener.local_addr().unwrap())];
    let other = datafusion_distributed::Worker::default().with_version("MRA 0.0.1").into_worker_server();
    tokio::spawn(Server::builder().serve_with_incoming(other, TcpIncoming::from(listener)));
    let error = error(&both(&urls, 50).await.0, CRAWL).await;
    assert!(error.contains(&urls[1]) && error.contains("it runs MRA 0.0.1"), "{error}");
}

#[test]
fn only_loopback_goes_without_a_token() {
    let open = Worker::new(&local(1));
    for (address, is_loopback) in
        [("127.0.0.1:1", true), ("[::1]:1", true), ("0.0.0.0:1", false), ("[::]:1", false), ("192.0.2.1:1", false)]
    {
        assert_eq!(open.check_address(address.parse().unwrap()).is_ok(), is_loopback, "{address}");
        assert!(open.clone().with_token(token("sesame")).check_address(address.parse().unwrap()).is_ok());
    }
}

#[test]
fn a_token_is_checked_and_never_shown() {
    assert!(["", "two words", "line\n", "sésame"].iter().all(|secret| Token::new(secret).is_err()));
    let coordinator = Coordinator::new(["localhost:1"]).unwrap().with_token(token("sesame"));
    assert!(!format!("{coordinator:?} {:?}", Worker::new(&local(1)).with_token(token("sesame"))).contains("sesame"));
}
