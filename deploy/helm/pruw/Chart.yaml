apiVersion: v2
name: pruw
description: One pruw node, or the conductor of one model
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.25.0-0"
