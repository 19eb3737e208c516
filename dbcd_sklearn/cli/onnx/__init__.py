"""`dbcd export -o FILE.onnx`. It needs the extra `onnx`."""
