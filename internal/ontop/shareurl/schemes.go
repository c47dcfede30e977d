package shareurl

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"regexp"
	"strings"

	"github.com/reseal-go/reseal/store"
)

var openers = map[string]func(context.Context, request) (store.Revocations, io.Closer, error){
	"sqlite": openSQLite, "file": openSQLiteURI, "postgres": openPostgres, "mysql": openMariaDB, "gossip": openGossip,
	"redis": openRedis, "redis+sentinel": openRedis, "redis+cluster": openRedis, "redis+unix": openRedis,
	"rediss": openRedis, "rediss+sentinel": openRedis, "rediss+cluster": openRedis,
}

// aliases are other programs' spellings. Each is listed, because an unknown
// suffix, such as +tls, may ask for security.
var aliases = map[string]string{
	"postgresql": "postgres", "postgis": "postgres", "postgresql+asyncpg": "postgres", "postgresql+pg8000": "postgres",
	"postgresql+psycopg": "postgres", "postgresql+psycopg2": "postgres",

	"mariadb": "mysql", "mysql2": "mysql", "mysql+mysqlconnector": "mysql", "mysql+mysqldb": "mysql", "mysql+pymysql": "mysql",
	"mariadb+mariadbconnector": "mysql", "mariadb+pymysql": "mysql",

	"valkey": "redis", "valkeys": "rediss",
	"redis-sentinel": "redis+sentinel", "valkey+sentinel": "redis+sentinel", "rediss-sentinel": "rediss+sentinel", "valkeys+sentinel": "rediss+sentinel",
	"redis-cluster": "redis+cluster", "valkey+cluster": "redis+cluster", "rediss-cluster": "rediss+cluster", "valkeys+cluster": "rediss+cluster",
	"unix": "redis+unix", "redis+socket": "redis+unix", "redis-socket": "redis+unix",
}

func cutScheme(url string) (scheme, rest string) {
	scheme, rest, _ = strings.Cut(url, ":")
	scheme = strings.ToLower(scheme)
	return cmp.Or(aliases[scheme], scheme), rest
}

// foreignForms are refused, since their parameters differ from those of the same name here.
var foreignForms = []struct {
	pattern *regexp.Regexp
	advice  string
}{
	{regexp.MustCompile(`(?i)^(jdbc|r2dbc):`), "it is a JDBC or R2DBC URL; write it as postgres://… or mysql://…, with their parameters"},
	{regexp.MustCompile(`(?i)^sentinel:`), "for Sentinel, write redis+sentinel://HOST,HOST/MASTER_NAME"},
	{regexp.MustCompile(`^\s*[\w ]+=`), "it is a key=value connection string; write it as postgres://USER:PASSWORD@HOST/NAME?KEY=VALUE"},
	{regexp.MustCompile(`(^|@)(tcp|unix)\(`), "it is a DSN of Go's MySQL driver; write it as mysql://USER:PASSWORD@HOST/NAME"},
}

func explainUnknown(url string) error {
	for _, form := range foreignForms {
		if form.pattern.MatchString(url[:min(len(url), maxLength)]) {
			return fmt.Errorf("%w: %s", ErrNoBackEnd, form.advice)
		}
	}
	return fmt.Errorf("%w: give %s", ErrNoBackEnd, Forms)
}
