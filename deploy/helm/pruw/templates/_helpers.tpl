{{/* Each of these takes a dict of `root`, the chart's context, and `role`: node or conductor. */}}

{{/* A StatefulSet's name must leave room for a hash in a label of 63 characters. */}}
{{- define "pruw.name" -}}
{{ .root.Release.Name | trunc 42 | trimSuffix "-" }}-{{ .role }}
{{- end }}

{{- define "pruw.selector" -}}
app.kubernetes.io/name: pruw
app.kubernetes.io/instance: {{ .root.Release.Name | quote }}
app.kubernetes.io/component: {{ .role }}
{{- end }}

{{- define "pruw.labels" -}}
{{ include "pruw.selector" . }}
app.kubernetes.io/version: {{ .root.Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .root.Release.Service }}
{{- end }}

{{- define "pruw.scheme" -}}
{{ ternary "http" "https" (get .root.Values .role).plainHttp }}
{{- end }}

{{- define "pruw.service" -}}
{{- $own := get .root.Values .role -}}
apiVersion: v1
kind: Service
metadata:
  name: {{ include "pruw.name" . }}
  labels: {{- include "pruw.labels" . | nindent 4 }}
  annotations: {{- toYaml $own.service.annotations | nindent 4 }}
spec:
  type: {{ $own.service.type }}
  selector: {{- include "pruw.selector" . | nindent 4 }}
  ports:
    - { name: {{ include "pruw.scheme" . }}, port: {{ $own.port }}, targetPort: api }
{{- end }}

{{- define "pruw.podMetadata" -}}
labels: {{- include "pruw.labels" . | nindent 2 }}
annotations: {{- toYaml (get .root.Values .role).podAnnotations | nindent 2 }}
{{- end }}

{{- define "pruw.pod" -}}
{{- $own := get .root.Values .role -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: { type: RuntimeDefault }
{{- with .root.Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
nodeSelector: {{- toYaml $own.nodeSelector | nindent 2 }}
tolerations: {{- toYaml $own.tolerations | nindent 2 }}
affinity: {{- toYaml $own.affinity | nindent 2 }}
{{- end }}

{{- define "pruw.container" -}}
{{- $own := get .root.Values .role -}}
{{- $image := .root.Values.image -}}
image: "{{ $image.repository }}:{{ $image.tag | default .root.Chart.AppVersion }}"
imagePullPolicy: {{ $image.pullPolicy }}
ports:
  - { name: api, containerPort: {{ $own.port }} }
securityContext:
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities: { drop: [ALL] }
resources: {{- toYaml $own.resources | nindent 2 }}
livenessProbe: {{- include "pruw.probe" (merge (dict "path" "/health") .) | nindent 2 }}
  failureThreshold: 6
{{- end }}

{{/* This one takes a `path` too. */}}
{{- define "pruw.probe" -}}
httpGet: { path: {{ .path }}, port: api, scheme: {{ include "pruw.scheme" . | upper }} }
timeoutSeconds: 5
{{- end }}

{{- define "pruw.env" -}}
{{- $own := get .root.Values .role -}}
{{- if and $own.tlsSecret $own.plainHttp }}
{{- fail (printf "%s takes tlsSecret or plainHttp, not both" .role) }}
{{- end -}}
- { name: PRUW_LISTEN, value: "0.0.0.0:{{ $own.port }}" }
- { name: PRUW_LOG, value: {{ quote .root.Values.logLevel }} }
- { name: PRUW_LOG_JSON, value: "true" }
- { name: PRUW_PLAIN_HTTP, value: {{ quote $own.plainHttp }} }
{{- if $own.tlsSecret }}
- { name: PRUW_TLS_CERTIFICATE, value: /etc/pruw-tls/tls.crt }
- { name: PRUW_TLS_PRIVATE_KEY, value: /etc/pruw-tls/tls.key }
{{- end }}
{{- end }}
