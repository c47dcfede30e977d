package keys

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

// readableBy is the list that `setfacl -m u:UID:r` gives a file of mode 0600.
func readableBy(uid uint32) []byte {
	const owner, user, group, mask, other, noID = 1, 2, 4, 16, 32, ^uint32(0)
	list := binary.LittleEndian.AppendUint32(nil, 2)
	for _, entry := range [][3]uint32{{owner, 6, noID}, {user, 4, uid}, {group, 0, noID}, {mask, 4, noID}, {other, 0, noID}} {
		list = binary.LittleEndian.AppendUint32(list, entry[0]|entry[1]<<16)
		list = binary.LittleEndian.AppendUint32(list, entry[2])
	}
	return list
}

func TestAnEditChangesNobodysAccess(t *testing.T) {
	for name, want := range map[string][]byte{"the file has a list": readableBy(uint32(os.Getuid())), "only its directory has": nil} {
		t.Run(name, func(t *testing.T) {
			path := tempFile(t, fileOf(keyA))
			require.NoError(t, os.Chmod(path, 0o640))
			err := unix.Setxattr(filepath.Dir(path), "system.posix_acl_default", readableBy(1234), 0)
			if errors.Is(err, unix.ENOTSUP) {
				t.Skip("the file system has no access lists")
			}
			require.NoError(t, err)
			if want != nil {
				require.NoError(t, unix.Setxattr(path, aclAttribute, want, 0))
			}

			_, err = Rotate(path, day)
			require.NoError(t, err)
			got := make([]byte, 256)
			if n, err := unix.Getxattr(path, aclAttribute, got); want == nil {
				assert.ErrorIs(t, err, unix.ENODATA)
			} else if assert.NoError(t, err) {
				assert.Equal(t, want, got[:n])
			}
		})
	}
}
