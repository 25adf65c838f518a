pub async fn serve(
    _: crate::http::Listener,
    _: std::sync::Arc<crate::intake::Intake>,
    _: tokio_util::sync::CancellationToken,
) {
}
