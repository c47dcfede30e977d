package shareurl

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"

	"github.com/go-sql-driver/mysql"

	"github.com/reseal-go/reseal/store"
	"github.com/reseal-go/reseal/store/sqlstore"
)

var mariadbRefusals = []refusal{
	{"ssl ssl-mode ssl_mode sslmode sslMode sslaccept useSSL requireSSL verifyServerCertificate ssl_verify_cert ssl_verify_identity", "write tls=true"},
	{"ssl-ca ssl_ca sslca serverSslCert", "write tls=true, and add the authority to the system's"},
	{"ssl-cert ssl_cert sslcert ssl-key ssl_key sslkey sslidentity", "a URL cannot give a client certificate"},
	{"allowCleartextPasswords allowOldPasswords allowFallbackToPlaintext allowPublicKeyRetrieval allowAllFiles multiStatements", "remove it"},
}

func openMariaDB(ctx context.Context, r request) (store.Revocations, io.Closer, error) {
	p, err := parse(r.rest)
	if err != nil {
		return nil, nil, err
	}
	options, err := r.takeStoreOptions(p.query)
	if err != nil {
		return nil, nil, err
	}
	connector, err := mariadbConnector(p)
	if err != nil {
		return nil, nil, err
	}
	return openTables(ctx, sql.OpenDB(connector), options)
}

func mariadbConnector(p parts) (driver.Connector, error) {
	network, addresses, err := p.servers("3306", take(p.query, "socket", "unix_socket"))
	if err != nil {
		return nil, err
	}
	if p.path == "" {
		return nil, errors.New("the URL must name a database, as in mysql://USER:PASSWORD@HOST/NAME")
	}
	if err := refuse(p.query, mariadbRefusals); err != nil {
		return nil, err
	}
	// The tables hold no text or dates, and the pool is ours.
	take(p.query, "charset", "collation", "encoding", "parseTime", "loc", "serverTimezone", "reconnect", "pool", "connection_limit", "pool_timeout")
	// The driver runs an unknown parameter as SET NAME=VALUE, also one named "password".
	if err := allow(p.query, "tls", "timeout", "readTimeout", "writeTimeout", "socket", "prefix", "cleanup"); err != nil {
		return nil, err
	}
	connectors := make([]driver.Connector, len(addresses))
	for i, address := range addresses {
		host := address // whose name a certificate must have
		if network == "unix" {
			host = "localhost:3306"
		}
		config, err := mysql.ParseDSN("tcp(" + host + ")/?" + p.query.Encode())
		if err == nil {
			config.Net, config.Addr = network, address
			config.User, config.Passwd, config.DBName, config.Logger = p.user, p.password, p.path, &mysql.NopLogger{}
			connectors[i], err = mysql.NewConnector(config)
		}
		if err != nil {
			return nil, errors.New("tls takes true, false, skip-verify or preferred, and a timeout takes a duration such as 5s")
		}
	}
	if len(connectors) == 1 {
		return connectors[0], nil
	}
	return sqlstore.Primary(connectors[0], connectors[1:]...), nil
}
