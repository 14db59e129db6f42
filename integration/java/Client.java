import com.zaxxer.hikari.HikariDataSource;
import java.sql.Connection;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import javax.sql.DataSource;

/** Connector/J with HikariCP. The first argument holds the driver's options. */
final class Client {
  /** Statements to run under an xid. Each starts with the tag, which is empty after a join. */
  private interface Work {
    int run(Connection connection, String tag) throws SQLException;
  }

  private Client() {}

  public static void main(String[] args) throws SQLException {
    final String way = args[1];
    final String decision = args[2];
    try (HikariDataSource orders = pool("orders", System.getenv("ORDERS_PORT"), args[0]);
        HikariDataSource stock = pool("stock", System.getenv("STOCK_PORT"), args[0])) {
      String xid = value(orders, "SELECT global_begin(?, ?)", 60_000, "purchase");
      under(orders, way, xid, Client::placeOrders);
      final int changed = under(stock, way, xid, (db, tag) -> add(db, tag, "lamp", -2));
      try (Connection connection = stock.getConnection()) {
        add(connection, "", "desk", 1);
      }
      String seen = value(stock, "SELECT quantity FROM items WHERE item = ?", "lamp");
      String answer = value(orders, "SELECT global_" + decision + "(?)", xid);
      int late = 0;
      try {
        under(stock, "tag", xid, (db, tag) -> add(db, tag, "lamp", -2));
      } catch (SQLException error) {
        late = error.getErrorCode();
      }
      System.out.printf("changed=%d seen=%s answer=%s late=%d%n", changed, seen, answer, late);
    }
  }

  private static HikariDataSource pool(String schema, String port, String options) {
    HikariDataSource pool = new HikariDataSource();
    pool.setJdbcUrl("jdbc:mysql://127.0.0.1:%s/%s?%s".formatted(port, schema, options));
    pool.setUsername("app");
    pool.setPassword(System.getenv("APP_PASSWORD"));
    pool.setMaximumPoolSize(1);
    return pool;
  }

  private static int under(DataSource pool, String way, String xid, Work work) throws SQLException {
    try (Connection connection = pool.getConnection()) {
      if (way.equals("tag")) {
        return work.run(connection, "/*xid='" + xid + "'*/ ");
      }
      value(connection, "SELECT global_join(?)", xid);
      try {
        return work.run(connection, "");
      } finally {
        // HikariCP does not reset a connection that comes back.
        value(connection, "SELECT global_leave()");
      }
    }
  }

  private static int placeOrders(Connection connection, String tag) throws SQLException {
    connection.setAutoCommit(false);
    String sql = tag + "INSERT INTO orders (item, note) VALUES (?, ?)";
    try (PreparedStatement insert = connection.prepareStatement(sql)) {
      bind(insert, "lamp", System.getenv("NOTE")).addBatch();
      bind(insert, "bulb", null).addBatch();
      int placed = insert.executeBatch().length;
      connection.commit();
      return placed;
    }
  }

  private static int add(Connection connection, String tag, String item, int quantity)
      throws SQLException {
    String sql = tag + "UPDATE items SET quantity = quantity + ? WHERE item = ?";
    try (PreparedStatement update = connection.prepareStatement(sql)) {
      return bind(update, quantity, item).executeUpdate();
    }
  }

  private static String value(DataSource pool, String sql, Object... values) throws SQLException {
    try (Connection connection = pool.getConnection()) {
      return value(connection, sql, values);
    }
  }

  private static String value(Connection connection, String sql, Object... values)
      throws SQLException {
    try (PreparedStatement select = connection.prepareStatement(sql);
        ResultSet rows = bind(select, values).executeQuery()) {
      rows.next();
      return rows.getString(1);
    }
  }

  private static PreparedStatement bind(PreparedStatement statement, Object... values)
      throws SQLException {
    for (int i = 0; i < values.length; i++) {
      statement.setObject(i + 1, values[i]);
    }
    return statement;
  }
}
