package gateway

import (
	"reflect"
	"regexp"
	"slices"
	"strings"
	"sync"
)

var wordStart = regexp.MustCompile(`([a-z0-9])([A-Z])|([A-Z])([A-Z][a-z])`)

func snakeCase(name string) string {
	return strings.ToLower(wordStart.ReplaceAllString(strings.ReplaceAll(name, "IPv6", "Ipv6"), "${1}${3}_${2}${4}"))
}

// settingsOf returns the fields of a struct that a file can give, under their names there.
func settingsOf(t reflect.Type) []reflect.StructField {
	fields := slices.DeleteFunc(reflect.VisibleFields(t), func(f reflect.StructField) bool {
		return f.Anonymous || !f.IsExported() || !isSetting(f.Type)
	})
	for i := range fields {
		fields[i].Name = snakeCase(fields[i].Name)
	}
	return fields
}

func isSetting(t reflect.Type) bool {
	switch t.Kind() {
	case reflect.Func, reflect.Interface:
		return false
	case reflect.Slice, reflect.Map:
		return isSetting(t.Elem())
	case reflect.Pointer:
		return t.Elem().PkgPath() == reflect.TypeFor[hidden]().PkgPath()
	}
	return t != reflect.TypeFor[hidden]()
}

// settingPaths returns the path of every setting, with "[]" for the elements of a list.
func settingPaths(t reflect.Type, path string) (paths []string) {
	switch t.Kind() {
	case reflect.Pointer:
		return settingPaths(t.Elem(), path)
	case reflect.Slice:
		return settingPaths(t.Elem(), path+"[]")
	case reflect.Struct:
		for _, f := range settingsOf(t) {
			paths = append(append(paths, join(path, f.Name)), settingPaths(f.Type, join(path, f.Name))...)
		}
	}
	return paths
}

var allSettings = sync.OnceValue(func() []string { return settingPaths(reflect.TypeFor[settings](), "") })

func lastName(path string) string { return path[strings.LastIndexByte(path, '.')+1:] }

var settingNames = sync.OnceValue(func() map[string]bool {
	names := map[string]bool{}
	for _, path := range allSettings() {
		names[lastName(path)] = true
	}
	return names
})

// advice says what may have been meant by a name that is none of fields.
func advice(name string, fields []reflect.StructField) string {
	var names, elsewhere []string
	name = strings.ReplaceAll(snakeCase(name), "-", "_")
	for _, f := range fields {
		names = append(names, f.Name)
	}
	for _, path := range allSettings() {
		if lastName(path) == name {
			elsewhere = append(elsewhere, path)
		}
	}
	nearest := slices.MinFunc(names, func(a, b string) int { return distance(name, a) - distance(name, b) })
	switch {
	case nearest != name && len(elsewhere) > 0:
		return "move it to " + strings.Join(elsewhere, " or ")
	case distance(name, nearest) <= 1+len(name)/4:
		return "write " + nearest
	}
	return "here they are " + strings.Join(names, ", ")
}

// distance counts the edits that make a into b.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
