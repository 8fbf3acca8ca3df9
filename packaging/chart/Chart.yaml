apiVersion: v2
name: ampd
description: Shows which containers and which code wait for disk on each node, and why
type: application
kubeVersion: ">=1.25.0-0"
version: 0.1.0
appVersion: 0.1.0
