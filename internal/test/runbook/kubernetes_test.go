package runbook

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"

	"github.com/reseal-go/reseal/keys"
)

func kubernetesBlocks(t *testing.T, heading string) []string {
	t.Helper()
	return codeBlocks(t, sectionOf(t, "kubernetes.md", heading))
}

// field returns what a path of keys and indexes leads to in a YAML value, or nil.
func field(value any, path string) any {
	for step := range strings.SplitSeq(path, ".") {
		list, _ := value.([]any)
		if i, err := strconv.Atoi(step); err == nil && i < len(list) {
			value = list[i]
		} else {
			object, _ := value.(map[string]any)
			value = object[step]
		}
	}
	return value
}

func TestTheManifestFitsTheProgram(t *testing.T) {
	objects := map[string]any{}
	for document := range strings.SplitSeq(kubernetesBlocks(t, "Manifest")[1], "---\n") {
		var object any
		require.NoError(t, yaml.Unmarshal([]byte(document), &object))
		objects[fmt.Sprint(field(object, "kind"), "/", field(object, "metadata.name"))] = field(object, "spec")
	}
	peers, users, deployment := objects["Service/shop-peers"], objects["Service/shop"], objects["Deployment/shop"]
	pod := field(deployment, "template.spec")
	container := field(pod, "containers.0")

	assert.Equal(t, "None", field(peers, "clusterIP"))
	assert.Equal(t, true, field(peers, "publishNotReadyAddresses"))
	assert.Nil(t, field(users, "publishNotReadyAddresses"), "users must not reach an unready pod")
	labels := field(deployment, "template.metadata.labels")
	require.NotEmpty(t, labels)
	for _, selector := range []any{
		field(peers, "selector"), field(users, "selector"), field(deployment, "selector.matchLabels"),
		field(objects["PodDisruptionBudget/shop"], "selector.matchLabels"),
	} {
		assert.Equal(t, labels, selector)
	}
	assert.Equal(t, 0, field(deployment, "strategy.rollingUpdate.maxUnavailable"))
	assert.GreaterOrEqual(t, field(deployment, "replicas"), 2)
	assert.Equal(t, "status.podIP", field(container, "env.0.valueFrom.fieldRef.fieldPath"))
	assert.Equal(t, field(pod, "volumes.0.name"), field(container, "volumeMounts.0.name"))
	assert.Nil(t, field(container, "volumeMounts.0.subPath"), "it would never be updated")
	assert.Contains(t, kubernetesBlocks(t, "Manifest")[0], fmt.Sprint("secret generic ", field(pod, "volumes.0.secret.secretName"), " "))

	program := kubernetesBlocks(t, "The program")[0]
	for probe, handler := range map[string]string{"startupProbe": "Liveness", "livenessProbe": "Liveness", "readinessProbe": "Readiness"} {
		assert.Contains(t, program, fmt.Sprintf(`"GET %s", admin.%s(m)`, field(container, probe+".httpGet.path"), handler))
		assert.Equal(t, field(container, "ports.0.name"), field(container, probe+".httpGet.port"))
	}
	assert.Contains(t, program, fmt.Sprintf(`Addr: ":%d"`, field(container, "ports.0.containerPort")))
	assert.Contains(t, program, fmt.Sprintf(`os.Getenv(%q), "%d"`, field(container, "env.0.name"), field(container, "ports.1.containerPort")))
	assert.Contains(t, program, fmt.Sprintf(`"shop-peers:%d"`, field(container, "ports.1.containerPort")))
	assert.Contains(t, program, fmt.Sprintf(`"%s/sealer.keys"`, field(container, "volumeMounts.0.mountPath")))

	draining, err := strconv.Atoi(matches(`WithTimeout\(.*, (\d+)\*time.Second`, program)[0])
	require.NoError(t, err)
	const closing = 5 // seconds, for the Manager and the gossip node
	assert.GreaterOrEqual(t, field(pod, "terminationGracePeriodSeconds"), field(container, "lifecycle.preStop.sleep.seconds").(int)+draining+closing)
}

func TestTheKubernetesProgramCompiles(t *testing.T) {
	t.Parallel()
	source := "package shop\n"
	for path := range strings.FieldsSeq("context net net/http os os/signal syscall time @ @/admin @/keys @/store @/store/gossip") {
		source += fmt.Sprintf("import %q\n", strings.Replace(path, "@", "github.com/reseal-go/reseal", 1))
	}
	file := writeFile(t, t.TempDir(), "shop.go", source+kubernetesBlocks(t, "The program")[0])
	output, err := exec.Command("go", "build", file).CombinedOutput()
	assert.NoError(t, err, "%s", output)
}

// kubectlStandIn keeps the Secret in the operator's key file.
const kubectlStandIn = `#!/bin/sh
case $1 in
get) test ! -e "$HOME/down" && base64 "$HOME/sealer.keys" ;;
create) cat sealer.keys ;;
replace) cat > "$HOME/sealer.keys" ;;
esac
`

func TestEditKeysChangesTheSecretOnlyAfterReadingIt(t *testing.T) {
	t.Parallel()
	o, script := newOperator(t), kubernetesBlocks(t, "Keys")[0]
	require.NoError(t, os.Chmod(writeFile(t, o.dir, "kubectl", kubectlStandIn), 0o700))
	require.NoError(t, o.run(script, "rotate", "--lifetime", "8h"))
	require.NoError(t, o.run(script, "revoke", "1"))
	ring, err := keys.Watch(filepath.Join(o.dir, "sealer.keys"))
	require.NoError(t, err)
	defer ring.Close()
	require.Len(t, ring.Snapshot().Keys(), 1)
	assert.Equal(t, "2", ring.Snapshot().Keys()[0].Label())

	before := o.keyFile()
	writeFile(t, o.dir, "down", "")
	assert.Error(t, o.run(script, "rotate"))
	assert.True(t, before == o.keyFile(), "the Secret is unchanged")
}
