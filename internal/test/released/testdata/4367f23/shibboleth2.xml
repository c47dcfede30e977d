<?xml version="1.0" encoding="UTF-8"?>
<SPConfig xmlns="urn:mace:shibboleth:3.0:native:sp:config" clockSkew="60">
  <!-- A throwaway key, for tests only. -->
  <DataSealer type="Static" key="dGVzdC1rZXktMS14eHh4eA=="/>
  <StorageService type="Memory" id="mem"/>
  <SessionCache type="StorageService" StorageService="mem" cacheAllowance="900"
      persistedAttributes="eppn mail" excludeReverseIndex="prüfkonto" reverseIndexMaxSize="20"
      unreliableNetworks="198.51.100.0/24 2001:db8::/32"/>
  <ApplicationDefaults entityID="https://sp.example.org/shibboleth" REMOTE_USER="eppn">
    <Sessions lifetime="14400" timeout="1800" checkAddress="false" cookieProps="https" maxTimeSinceAuthn="300"/>
  </ApplicationDefaults>
</SPConfig>
