<Assertion xmlns="urn:oasis:names:tc:SAML:2.0:assertion" ID="_a1" Version="2.0" IssueInstant="NOW">
  <Issuer>https://idp.example.org/idp/shibboleth</Issuer>
  <Subject>
    <NameID NameQualifier="https://idp.example.org/idp/shibboleth" SPNameQualifier="https://sp.example.org/shibboleth" SPProvidedID="a&amp;b">ü&lt;1&gt;</NameID>
  </Subject>
  <AuthnStatement AuthnInstant="NOW" SessionIndex="_i1">
    <SubjectLocality Address="127.0.0.1"/>
    <AuthnContext><AuthnContextClassRef>urn:test:password</AuthnContextClassRef></AuthnContext>
  </AuthnStatement>
  <AttributeStatement>
    <Attribute Name="urn:test:plain"><AttributeValue>one</AttributeValue><AttributeValue>試験 &amp; two</AttributeValue></Attribute>
    <Attribute Name="urn:test:plain"><AttributeValue>three</AttributeValue></Attribute>
    <Attribute Name="urn:test:scoped"><AttributeValue>staff#example.org</AttributeValue></Attribute>
    <Attribute Name="urn:test:named"><AttributeValue><NameID NameQualifier="q">n$Name</NameID></AttributeValue></Attribute>
    <Attribute Name="urn:test:hashed"><AttributeValue><NameID NameQualifier="q">n</NameID></AttributeValue></Attribute>
    <Attribute Name="urn:test:dom">
      <AttributeValue><Profile xmlns="urn:test"><Name kind="given">n</Name><Mail>m1</Mail><Mail>m2</Mail></Profile></AttributeValue>
    </Attribute>
    <Attribute Name="urn:test:xml"><AttributeValue><a xmlns="urn:test">b</a></AttributeValue></Attribute>
  </AttributeStatement>
</Assertion>
